package highread

import (
	"bytes"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
)

// Codec converts between a type and a stored value with its flags. It must be
// safe for concurrent use.
type Codec[T any] interface {
	Encode(value T) (data []byte, flags uint32, err error)
	// Decode may keep data, but must not change it. It should refuse flags that
	// Encode does not produce.
	Decode(data []byte, flags uint32) (T, error)
}

// gobFlags marks gob, which the other codecs would take for text. It is a stored format.
const gobFlags = 1 << 8

// codec is a Codec with fixed flags.
type codec[T any] struct {
	flags  uint32
	encode func(T) ([]byte, error)
	decode func([]byte) (T, error)
}

func (c codec[T]) Encode(value T) ([]byte, uint32, error) {
	data, err := c.encode(value)
	return data, c.flags, err
}

func (c codec[T]) Decode(data []byte, flags uint32) (value T, err error) {
	if flags != c.flags {
		return value, fmt.Errorf("its flags are %#x, and this codec's are %#x", flags, c.flags)
	}
	return c.decode(data)
}

// Bytes returns the codec that stores bytes as they are, with no flags.
func Bytes() Codec[[]byte] {
	same := func(data []byte) ([]byte, error) { return data, nil }
	return codec[[]byte]{encode: same, decode: same}
}

// String returns the codec that stores a string as it is, with no flags.
func String() Codec[string] {
	return codec[string]{
		encode: func(s string) ([]byte, error) { return []byte(s), nil },
		decode: func(data []byte) (string, error) { return string(data), nil },
	}
}

// JSON returns the codec that stores plain JSON, with no flags. It refuses
// fields that T lacks, so that a value of another type is an error and not an
// empty T.
func JSON[T any]() Codec[T] {
	return codec[T]{
		encode: func(value T) ([]byte, error) { return json.Marshal(value) },
		decode: func(data []byte) (value T, err error) {
			decoder := json.NewDecoder(bytes.NewReader(data))
			decoder.DisallowUnknownFields()
			if err := decoder.Decode(&value); err != nil {
				return value, err
			}
			if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
				return value, errors.New("there is more after the JSON value")
			}
			return value, nil
		},
	}
}

// Gob returns the codec that stores encoding/gob, with the flags 0x100. It
// refuses a nil pointer, which gob cannot represent.
func Gob[T any]() Codec[T] {
	return codec[T]{
		flags: gobFlags,
		encode: func(value T) ([]byte, error) {
			if v := reflect.ValueOf(value); v.Kind() == reflect.Pointer && v.IsNil() {
				return nil, errors.New("gob has no nil pointer") // it would come back as a pointer to a zero value
			}
			var data bytes.Buffer
			err := gob.NewEncoder(&data).Encode(&value)
			return data.Bytes(), err
		},
		decode: func(data []byte) (value T, err error) {
			err = gob.NewDecoder(bytes.NewReader(data)).Decode(&value)
			return value, err
		},
	}
}
