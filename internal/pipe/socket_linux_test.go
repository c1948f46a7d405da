//go:build !race && !386

package pipe

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestASocketLingersUntilBytesCome(t *testing.T) {
	near, far := socketPair(t)
	s, ok := direct(near).(lingerer)
	require.True(t, ok)
	assert.False(t, s.linger(lingerFor))
	_, err := far.Write([]byte("x"))
	require.NoError(t, err)
	require.Eventually(t, func() bool { return s.linger(lingerFor) }, time.Minute, time.Millisecond)
	near.Close()
	assert.False(t, s.linger(lingerFor))
}
