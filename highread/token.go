package highread

import (
	"bytes"
	"encoding/base64"
	"errors"

	"github.com/highread-go/memcache/internal/model"
)

// Token identifies one version of a key. It stops matching when the key is
// written, when its leader changes, and when the leader restarts. The zero Token
// matches nothing.
//
// Any client of the same servers can use it. To save it or pass it to another
// process, use MarshalText or encoding/json.
type Token struct{ version model.Token }

// CASToken returns the Token for an [Item.CAS], which may come from any client of
// the same servers. It stops matching when the key is written, even with the same
// content, and when the copy that was read is lost or cannot be trusted.
// The top bit of cas is ignored, so it may be cleared to fit an int64.
func CASToken(cas uint64) Token { return Token{model.Token{CAS: cas}} }

// A token's text is a stored format: the prefix, then three numbers in base64.
const tokenPrefix = "1."

var errNotToken = errors.New("highread: the text is not a token from Token.MarshalText")

// MarshalText returns the token as 34 characters that are safe in a URL or an
// HTTP header. It never fails.
func (t Token) MarshalText() ([]byte, error) {
	return base64.RawURLEncoding.AppendEncode([]byte(tokenPrefix), t.version.AppendTo(nil)), nil
}

// UnmarshalText reads what MarshalText returned. With an error it leaves t as it was.
func (t *Token) UnmarshalText(text []byte) error {
	encoded, ok := bytes.CutPrefix(text, []byte(tokenPrefix))
	if !ok || len(encoded) != base64.RawURLEncoding.EncodedLen(model.TokenSize) {
		return errNotToken
	}
	raw, err := base64.RawURLEncoding.AppendDecode(nil, encoded)
	version, ok := model.ParseToken(raw)
	if err != nil || !ok {
		return errNotToken
	}
	t.version = version
	return nil
}
