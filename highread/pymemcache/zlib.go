package pymemcache

import (
	"bytes"
	"compress/zlib"
	"fmt"
	"io"
	"math"
	"sync"
)

// writers are reused because each has most of a megabyte of tables.
var writers = sync.Pool{New: func() any { return zlib.NewWriter(nil) }}

func deflate(data []byte) []byte {
	var packed bytes.Buffer
	w := writers.Get().(*zlib.Writer)
	defer writers.Put(w)
	w.Reset(&packed)
	_, _ = w.Write(data) // a bytes.Buffer cannot fail
	_ = w.Close()
	return packed.Bytes()
}

// inflate stops at limit, since a zlib stream does not state its size.
func inflate(packed []byte, limit int) ([]byte, error) {
	r, err := zlib.NewReader(bytes.NewReader(packed))
	if err != nil {
		return nil, fmt.Errorf("it is not a zlib stream: %w", err)
	}
	data, err := io.ReadAll(io.LimitReader(r, min(int64(limit), math.MaxInt64-1)+1))
	if err != nil {
		return nil, fmt.Errorf("the zlib stream is corrupt: %w", err)
	} else if len(data) > limit {
		return nil, fmt.Errorf("it decompresses to more than MaxSize, which is %d bytes", limit)
	}
	return data, nil
}
