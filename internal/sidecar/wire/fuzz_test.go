package wire

import (
	"bufio"
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
)

const maxValue = 40

// decodeAll gives the input to a decoder so many bytes at a time, and answers each request.
func decodeAll(t *testing.T, in []byte, stride int) (requests []string, replies []byte) {
	d, encoder, out := Decoder{MaxValue: maxValue}, Encoder{}, new(bytes.Buffer)
	w := bufio.NewWriter(out)
	for start, end := 0, 0; ; {
		var r Request
		used, need := d.Next(in[start:end], &r)
		if start += used; need > 0 {
			if need <= end-start || need > MaxLine+maxValue+2 {
				t.Fatalf("it needs %d bytes, and has %d", need, end-start)
			} else if end == len(in) {
				break
			}
			end = min(end+stride, len(in))
			continue
		}
		keyed := r.Op >= Get && r.Op <= Decrement
		if used == 0 || r.Refusal == nil && (r.Op == 0 || len(r.Value) > maxValue || keyed && (r.Key == "" || len(r.Key) > MaxKey)) {
			t.Fatalf("%d bytes gave %+v", used, r)
		}
		requests = append(requests, fmt.Sprintf("%+v", r))
		if encoder.Reply(w, &r, &Result{Err: r.Refusal}); r.Fatal {
			break
		}
	}
	w.Flush()
	return requests, out.Bytes()
}

// check holds the requests and replies to be the same however the bytes arrive.
func check(t *testing.T, in []byte, stride uint8) {
	whole, replies := decodeAll(t, in, len(in))
	pieces, again := decodeAll(t, in, int(stride)+1)
	if !slices.Equal(whole, pieces) || !bytes.Equal(replies, again) {
		t.Fatalf("at once:\n%s\nin pieces:\n%s", strings.Join(whole, "\n"), strings.Join(pieces, "\n"))
	}
}

// checkValue holds a command with the right length to take exactly its value, or to end the connection.
func checkValue(t *testing.T, line string, value []byte) {
	if strings.Contains(line, "\n") {
		return
	}
	requests, _ := decodeAll(t, fmt.Appendf(nil, "%s\r\n%s\r\nmn\r\n", line, value), 7)
	if ended := len(requests) == 1 && strings.Contains(requests[0], "Fatal:true"); !ended && (len(requests) != 2 || !strings.Contains(requests[1], "word:MN")) {
		t.Fatalf("%q with %q gave:\n%s", line, value, strings.Join(requests, "\n"))
	}
}

func FuzzText(f *testing.F) {
	f.Add([]byte("get a  b\r\ngats 5 c \nset k 1 2 3 noreply\r\nabc\r\ncas k 0 0 1 7\r\nx\r\ndelete k 0\r\nincr n 1\r\n"), uint8(0), "key")
	f.Add([]byte("touch k 1\r\nflush_all 0 noreply\r\nverbosity 1\r\nstats items\r\nversion\r\nappend k 0 0 41\r\n"), uint8(3), "two words")
	f.Fuzz(func(t *testing.T, in []byte, stride uint8, key string) {
		check(t, in, stride)
		checkValue(t, fmt.Sprintf("set %s 0 0 %d", key, len(in)), in)
	})
}

func FuzzMeta(f *testing.F) {
	f.Add([]byte("k v f t c s h l u q Oop N30 R5 T9\r\nms YQ== 2 b k c F1 T2 C3 MA\r\nhi\r\nmn\r\n"), uint8(0), "T1 F2")
	f.Add([]byte("k\r\nmd k I T3 q\r\nma n N0 J1 D2 MD v t\r\n"), uint8(5), "I Tx")
	f.Fuzz(func(t *testing.T, in []byte, stride uint8, flags string) {
		check(t, append([]byte("mg "), in...), stride)
		checkValue(t, fmt.Sprintf("ms k %d %s", len(in), flags), in)
	})
}

func FuzzBinary(f *testing.F) {
	for opcode, s := range shapes[:0x25] {
		packet := make([]byte, headerSize+s.extras, 64)
		if s.key {
			packet, packet[3] = append(packet, 'k'), 1
		}
		if s.value {
			packet = append(packet, "value"...)
		}
		packet[0], packet[1], packet[4], packet[11] = requestMagic, byte(opcode), byte(s.extras), byte(len(packet)-headerSize)
		f.Add(slices.Concat(packet[1:], packet), uint8(opcode))
	}
	f.Fuzz(func(t *testing.T, in []byte, stride uint8) { check(t, append([]byte{requestMagic}, in...), stride) })
}
