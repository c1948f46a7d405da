package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf16"

	"github.com/highread-go/memcache/internal/mistake"
)

// maxTextFile is far more than a bundle of certificates needs.
const maxTextFile = 4 << 20

// readText returns a file's text, decoded as its byte-order mark says, and with
// \n for every line end. Its errors quote nothing from the file.
func readText(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, maxTextFile+1))
	if err != nil {
		return "", err
	} else if len(raw) > maxTextFile {
		return "", fmt.Errorf("%s is larger than %d MiB", path, maxTextFile>>20)
	}
	text := decode(raw)
	if strings.Contains(text, "\x00") {
		return "", fmt.Errorf("%s has zero bytes in it: save it as UTF-8 text", path)
	}
	text = strings.TrimSuffix(text, "\x1a") // the end of a file, to some Windows tools
	return strings.NewReplacer(mistake.ByteOrderMark, "", "\r\n", "\n", "\r", "\n").Replace(text), nil
}

// decode knows UTF-16, which Windows PowerShell writes, and leaves all else as it is.
func decode(raw []byte) string {
	var order binary.ByteOrder
	switch {
	case len(raw)%2 == 0 && bytes.HasPrefix(raw, []byte{0xff, 0xfe}):
		order = binary.LittleEndian
	case len(raw)%2 == 0 && bytes.HasPrefix(raw, []byte{0xfe, 0xff}):
		order = binary.BigEndian
	default:
		return string(raw)
	}
	units := make([]uint16, len(raw)/2)
	for i := range units {
		units[i] = order.Uint16(raw[2*i:])
	}
	return string(utf16.Decode(units))
}
