// Package zstdcodec compresses the values of a [highread.View] with Zstandard.
//
// A compressed value is one Zstandard frame that states its size. Its flags are
// those of the inner codec, plus 0x200. Any other value is exactly what the
// inner codec stores, so compression can be turned on over a full cache.
package zstdcodec

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/klauspost/compress/zstd"

	"github.com/highread-go/memcache/highread"
)

// compressed is the flag bit of a compressed value. It is a stored format.
const compressed = 1 << 9

const (
	defaultThreshold = 512
	defaultMaxSize   = 16 << 20
	// The encoder holds a window's worth of history for each processor, and a
	// default memcached item is no longer than this.
	window = 1 << 20
)

// Config describes a codec. The zero value works.
type Config struct {
	// Threshold is the size in bytes above which a value is compressed, if that
	// makes it smaller. The default is 512. With a dictionary, far less pays.
	Threshold int
	// MaxSize is the most bytes that a value may decompress to. The default is
	// 16 MiB. Encode refuses a larger value with [highread.ErrTooLarge].
	MaxSize int
	// Dictionary, if set, is used to compress and to decompress. It is in the
	// format of "zstd --train", and each value names it by its ID.
	Dictionary []byte
	// ReadDictionaries are used only to decompress: those that Dictionary has
	// replaced, and the one that is about to replace it.
	ReadDictionaries [][]byte
}

type codec[T any] struct {
	inner              highread.Codec[T]
	threshold, maxSize int
	dictionaries       map[uint32][]byte
	// Only EncodeAll and DecodeAll are used, which start no goroutine, so neither needs closing.
	encoder *zstd.Encoder
	decoder *zstd.Decoder
}

// New returns a codec that compresses what inner encodes. The inner codec must
// leave the flag 0x200 alone. The result holds buffers, so make it once and
// share it. It needs no closing.
func New[T any](inner highread.Codec[T], config Config) (highread.Codec[T], error) {
	if inner == nil {
		return nil, errors.New("zstdcodec: the inner codec is nil")
	} else if config.Threshold < 0 || config.MaxSize < 0 {
		return nil, fmt.Errorf("zstdcodec: Threshold and MaxSize must not be negative, got %d and %d", config.Threshold, config.MaxSize)
	}
	c := &codec[T]{
		inner:        inner,
		threshold:    cmp.Or(config.Threshold, defaultThreshold),
		maxSize:      cmp.Or(config.MaxSize, defaultMaxSize),
		dictionaries: map[uint32][]byte{},
	}
	// A single segment makes every frame state its size, which Decode relies on.
	encoding := []zstd.EOption{zstd.WithSingleSegment(true), zstd.WithWindowSize(window)}
	// The library's own limit also applies to the window, which is never under 1 KiB.
	decoding := []zstd.DOption{
		zstd.WithDecoderConcurrency(0), zstd.WithDecodeAllCapLimit(true),
		zstd.WithDecoderMaxMemory(uint64(max(c.maxSize, 8*window))),
	}
	if len(config.Dictionary) > 0 {
		dictionary, err := c.learn(config.Dictionary)
		if err != nil {
			return nil, fmt.Errorf("zstdcodec: Dictionary: %w", err)
		}
		encoding, decoding = append(encoding, zstd.WithEncoderDict(dictionary)), append(decoding, zstd.WithDecoderDicts(dictionary))
	}
	for i, given := range config.ReadDictionaries {
		dictionary, err := c.learn(given)
		if err != nil {
			return nil, fmt.Errorf("zstdcodec: ReadDictionaries[%d]: %w", i, err)
		}
		decoding = append(decoding, zstd.WithDecoderDicts(dictionary))
	}
	var err error
	if c.encoder, err = zstd.NewWriter(nil, encoding...); err == nil {
		c.decoder, err = zstd.NewReader(nil, decoding...)
	}
	if err != nil {
		return nil, fmt.Errorf("zstdcodec: %w", err)
	}
	return c, nil
}

// learn checks a dictionary, and returns the codec's own copy of it.
func (c *codec[T]) learn(given []byte) ([]byte, error) {
	info, err := zstd.InspectDictionary(given)
	if err != nil {
		return nil, fmt.Errorf(`it is not in the format of "zstd --train": %w`, err)
	}
	if known, ok := c.dictionaries[info.ID()]; ok && !bytes.Equal(known, given) {
		return nil, fmt.Errorf("a different dictionary also has the ID %d", info.ID())
	}
	c.dictionaries[info.ID()] = bytes.Clone(given)
	return c.dictionaries[info.ID()], nil
}

func (c *codec[T]) Encode(value T) ([]byte, uint32, error) {
	data, flags, err := c.inner.Encode(value)
	switch {
	case err != nil:
		return nil, 0, err
	case flags&compressed != 0:
		return nil, 0, fmt.Errorf("zstdcodec: the inner codec's flags, %#x, include %#x, which marks compression", flags, compressed)
	case len(data) > c.maxSize:
		return nil, 0, fmt.Errorf("zstdcodec: %w: %d bytes, where MaxSize is %d", highread.ErrTooLarge, len(data), c.maxSize)
	case len(data) > c.threshold:
		if frame := c.encoder.EncodeAll(data, nil); len(frame) < len(data) {
			return frame, flags | compressed, nil
		}
	}
	return data, flags, nil
}

func (c *codec[T]) Decode(data []byte, flags uint32) (value T, err error) {
	if flags&compressed != 0 {
		if data, err = c.decompress(data); err != nil {
			return value, fmt.Errorf("zstdcodec: %w", err)
		}
	}
	return c.inner.Decode(data, flags&^compressed)
}

func (c *codec[T]) decompress(frame []byte) ([]byte, error) {
	var header zstd.Header
	switch err := header.Decode(frame); {
	case err != nil:
		return nil, fmt.Errorf("it is not a Zstandard frame: %w", err)
	case !header.HasFCS:
		return nil, errors.New("the frame does not state its size")
	case header.FrameContentSize > uint64(c.maxSize):
		return nil, fmt.Errorf("it decompresses to %d bytes, where MaxSize is %d", header.FrameContentSize, c.maxSize)
	case header.DictionaryID != 0 && c.dictionaries[header.DictionaryID] == nil:
		return nil, fmt.Errorf("it needs the dictionary with the ID %d, which is neither Dictionary nor in ReadDictionaries", header.DictionaryID)
	}
	// The decoder stops at the buffer's capacity, so a frame that lies gains
	// nothing. The slack lets it copy in whole words.
	const slack = 16
	data, err := c.decoder.DecodeAll(frame, make([]byte, 0, header.FrameContentSize+slack))
	if err != nil {
		return nil, fmt.Errorf("the frame is corrupt: %w", err)
	} else if uint64(len(data)) != header.FrameContentSize {
		return nil, errors.New("there is more after the frame")
	}
	return data, nil
}
