// Package pymemcache reads and writes values in the formats of Python's
// pymemcache: str and bytes, as its pickle_serde stores them, and compressed
// with zlib, as its CompressedSerde does.
//
// It covers the values only. The two clients place keys differently, and a
// write by pymemcache reaches one copy and leaves no hint.
package pymemcache

import (
	"cmp"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/highread-go/memcache/highread"
)

// These are pymemcache's flags. Bytes have none.
const (
	flagPickle     = 1 << 0
	flagInteger    = 1 << 1
	flagLong       = 1 << 2
	flagCompressed = 1 << 3
	flagText       = 1 << 4
)

const defaultMaxSize = 16 << 20

// Config describes a codec. The zero value works.
type Config struct {
	// Threshold is the size in bytes above which a value is compressed, if that
	// makes it smaller. CompressedSerde uses 400. With zero or less, nothing is
	// compressed, which a reader without CompressedSerde needs. Compressed
	// values are read either way.
	Threshold int
	// MaxSize is the most bytes that a value may decompress to. With zero or less
	// it is 16 MiB. Encode refuses a larger value with [highread.ErrTooLarge].
	MaxSize int
}

// String returns the codec for Python's str, which must be valid UTF-8. It also
// reads bytes that are, since that is how a client with no serde stores a str.
func String(config Config) highread.Codec[string] { return newCodec[string](config, flagText) }

// Bytes returns the codec for Python's bytes. It refuses a str.
func Bytes(config Config) highread.Codec[[]byte] { return newCodec[[]byte](config, 0) }

type codec[T string | []byte] struct {
	flags              uint32
	threshold, maxSize int
}

func newCodec[T string | []byte](config Config, flags uint32) codec[T] {
	return codec[T]{flags: flags, threshold: config.Threshold, maxSize: cmp.Or(max(config.MaxSize, 0), defaultMaxSize)}
}

var errNotUTF8 = errors.New("pymemcache: a str must be valid UTF-8")

func (c codec[T]) Encode(value T) ([]byte, uint32, error) {
	data := []byte(value)
	switch {
	case c.flags == flagText && !utf8.Valid(data):
		return nil, 0, errNotUTF8
	case len(data) > c.maxSize:
		return nil, 0, fmt.Errorf("pymemcache: %w: %d bytes, where MaxSize is %d", highread.ErrTooLarge, len(data), c.maxSize)
	case c.threshold > 0 && len(data) > c.threshold:
		if packed := deflate(data); len(packed) < len(data) {
			return packed, c.flags | flagCompressed, nil
		}
	}
	return data, c.flags, nil
}

func (c codec[T]) Decode(data []byte, flags uint32) (value T, err error) {
	switch kind := flags &^ flagCompressed; kind {
	case 0, c.flags:
	case flagText:
		return value, errors.New("pymemcache: it is a str, not bytes")
	case flagPickle:
		return value, errors.New("pymemcache: it is a Python pickle, and only str and bytes can be read")
	case flagInteger, flagLong:
		return value, errors.New("pymemcache: it is a Python int, and only str and bytes can be read")
	default:
		return value, fmt.Errorf("pymemcache: its flags, %#x, are not pymemcache's", flags)
	}
	if flags&flagCompressed != 0 {
		if data, err = inflate(data, c.maxSize); err != nil {
			return value, fmt.Errorf("pymemcache: %w", err)
		}
	}
	if c.flags == flagText && !utf8.Valid(data) {
		return value, errNotUTF8
	}
	return T(data), nil
}
