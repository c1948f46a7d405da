package main

import (
	"encoding/binary"
	"os"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/highread-go/memcache/highread/highreadtest"
)

// setVariables sets pairs of name and value. When the test ends it also removes
// what the command made of them.
func setVariables(t *testing.T, pairs ...string) {
	for _, name := range []string{"ALPHA", "BETA", "NAMESPACE"} {
		t.Setenv("HIGHREAD_"+name, "")
		require.NoError(t, os.Unsetenv("HIGHREAD_"+name))
	}
	for i := 0; i < len(pairs); i += 2 {
		t.Setenv(pairs[i], pairs[i+1])
	}
}

func TestVariableWhoseNameWasSpoiltByItsFileIsUsedWithAWarning(t *testing.T) {
	fleet, _, _ := startFleet(t)
	alpha, beta := strings.Join(fleet.Config().Alpha, ","), strings.Join(fleet.Config().Beta, ",")
	for _, name := range []string{
		"\ufeffHIGHREAD_ALPHA", "ï»¿HIGHREAD_ALPHA", "\xff\xfeHIGHREAD_ALPHA", "\u200bHIGHREAD_ALPHA", " HIGHREAD_ALPHA ", "\ufeffexport HIGHREAD_ALPHA",
	} {
		t.Run(escape(name), func(t *testing.T) {
			setVariables(t, name, alpha, "HIGHREAD_BETA", beta)
			got := shell{}.run(t.Context(), "status", "--timeout=5m")
			assert.Equal(t, exitOK, got.code)
			assert.Contains(t, got.out, fleet.Alpha()[0].Addr())
			assert.Regexp(t, `^highread: warning: .* as HIGHREAD_ALPHA.*\n$`, got.err)
		})
	}

	setVariables(t, "\ufeffHIGHREAD_ALPHA", "not an address", "HIGHREAD_ALPHA", alpha, "HIGHREAD_BETA", beta)
	got := shell{}.run(t.Context(), "status", "--timeout=5m")
	assert.Equal(t, exitOK, got.code)
	assert.Contains(t, got.err, "is ignored")
}

func TestVariableThatNeverArrivedIsNamed(t *testing.T) {
	fleet, _, _ := startFleet(t)
	setVariables(t, "HIGHREAD_BETA", strings.Join(fleet.Config().Beta, ","), "HIGHREAD_TIMEOUT", "5m")
	got := shell{}.run(t.Context(), "status")
	assert.Equal(t, exitOK, got.code)
	assert.Regexp(t, "HIGHREAD_ALPHA is not set.*byte-order mark", got.err)
	assert.Empty(t, shell{}.run(t.Context(), "status", "--alpha-type=off").err)
}

func TestMisspeltVariableIsNamedAndItsValueIsNot(t *testing.T) {
	_, _, sh := startFleet(t)
	setVariables(t, "HIGHREAD_PASWORD", "s3cret", "highread_namespace", "x", "HIGHREAD_SERVICE_PORT", "80")
	got := sh.run(t.Context(), "status")
	assert.Equal(t, exitOK, got.code)
	assert.Regexp(t, `HIGHREAD_PASWORD.*did you mean HIGHREAD_PASSWORD\?`, got.err)
	assert.Regexp(t, `highread_namespace.*did you mean HIGHREAD_NAMESPACE\?`, got.err)
	assert.NotRegexp(t, "s3cret|SERVICE", got.err)
}

func TestVariablesMayHaveLineEndsQuotesOrNoValue(t *testing.T) {
	fleet, client, _ := startFleet(t)
	require.NoError(t, client.Set(t.Context(), "k", []byte("v"), 0))
	setVariables(t,
		"HIGHREAD_ALPHA", strings.Join(fleet.Config().Alpha, ",")+"\r", "HIGHREAD_BETA_TYPE", `"off"`+"\r", "HIGHREAD_ALPHA_TYPE", "",
		"HIGHREAD_NAMESPACE", "app: \r", "HIGHREAD_TIMEOUT", "\ufeff5m\r", "HIGHREAD_TLS", "false\r", "HIGHREAD_TLS_CA", "\r", "HIGHREAD_PASSWORD", "\r")
	assert.Equal(t, outcome{out: "v"}, shell{}.run(t.Context(), "get", "k"))
}

func inUTF16(order binary.AppendByteOrder, text string) (encoded []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		encoded = order.AppendUint16(encoded, unit)
	}
	return encoded
}

func TestPasswordFileIsReadHoweverItWasSaved(t *testing.T) {
	t.Parallel()
	const password = "s3crét"
	fleet, _ := highreadtest.New(t, highreadtest.Servers(1, 0), highreadtest.Args("-Y", writeFile(t, []byte("ada:"+password+"\n"))))
	sh := shell{flags: []string{"--alpha", fleet.Alpha()[0].Addr(), "--beta-type=off", "--username=ada", "--timeout=5m", "status"}}
	for _, c := range []struct {
		content string
		code    exitCode
		says    string
	}{
		{string(inUTF16(binary.LittleEndian, "\ufeff"+password+"\r\n")), exitOK, "^$"},
		{string(inUTF16(binary.BigEndian, "\ufeff"+password)), exitOK, "^$"},
		{"\r\n " + password + " \t\r\n\r\n", exitOK, "^$"},
		{"\ufeff\ufeff" + password + "\r\n\x1a", exitOK, "^$"},
		{string(inUTF16(binary.LittleEndian, password)), exitUsage, "UTF-8"},
		{"\ufeff\n", exitUsage, "empty"},
		{"# the cache\n" + password, exitUsage, "more than one line"},
		{strings.Repeat(password, 1<<20), exitUsage, "larger than"},
		{"ada:" + password, exitFailure, "begins with the user's name"},
		{"s3cr\xe9t", exitFailure, "not UTF-8"},
	} {
		got := sh.run(t.Context(), "--password-file", writeFile(t, []byte(c.content)))
		assert.Equal(t, c.code, got.code, "%.40q", c.content)
		assert.Regexp(t, c.says, got.err, "%.40q", c.content)
		assert.NotContains(t, got.out+got.err, "s3cr")
	}
}

func TestTLSFilesAreReadHoweverTheyWereSaved(t *testing.T) {
	t.Parallel()
	fleet, _ := highreadtest.New(t, highreadtest.Servers(1, 0))
	addr, certFile, keyFile := startTLSFront(t, fleet.Alpha()[0].Addr())
	cert, err := os.ReadFile(certFile)
	require.NoError(t, err)
	key, err := os.ReadFile(keyFile)
	require.NoError(t, err)
	certFile, keyFile = writeFile(t, []byte("\ufeff"+string(cert))), writeFile(t, inUTF16(binary.LittleEndian, "\ufeff"+string(key)))
	got := shell{}.run(t.Context(), "status", "--alpha", addr, "--timeout=5m", "--tls-server-name=cache.test",
		"--tls-ca", certFile, "--tls-cert", certFile, "--tls-key", keyFile)
	assert.Equal(t, exitOK, got.code, got.err)
}
