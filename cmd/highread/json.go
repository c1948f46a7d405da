package main

import (
	"encoding/json"
	"time"
	"unicode/utf8"

	"github.com/highread-go/memcache/highread"
)

// printJSON prints one line. It cannot drive a terminal, wherever it ends up.
func (s *stream) printJSON(result any) {
	encoded, err := json.Marshal(result)
	if err != nil {
		s.fail(err)
		return
	}
	s.printf("%s\n", escapeJSON(string(encoded)))
}

// report prints a result that has no form in text, if JSON was asked for.
func (c *console) report(result any) {
	if c.json {
		c.out.printJSON(result)
	}
}

// A JSON string holds only UTF-8, so other bytes go in base64, under another name.
func textOrBytes(raw string) (*string, []byte) {
	if utf8.ValidString(raw) {
		return &raw, nil
	}
	return nil, []byte(raw)
}

type keyField struct {
	Key       *string `json:"key,omitempty"`
	KeyBase64 []byte  `json:"key_base64,omitempty"`
}

func keyFieldOf(key string) (f keyField) {
	f.Key, f.KeyBase64 = textOrBytes(key)
	return f
}

type itemFields struct {
	Value       *string `json:"value,omitempty"`
	ValueBase64 []byte  `json:"value_base64,omitempty"`
	Bytes       int     `json:"bytes"`
	Flags       uint32  `json:"flags"`
	TTLSeconds  int64   `json:"ttl_seconds"`
}

func itemFieldsOf(item *highread.Item, withValue bool) *itemFields {
	f := &itemFields{Bytes: len(item.Value), Flags: item.Flags, TTLSeconds: int64(item.TTL / time.Second)}
	if withValue {
		f.Value, f.ValueBase64 = textOrBytes(string(item.Value))
	}
	return f
}

type serverFields struct {
	Cluster highread.Cluster `json:"cluster"`
	Number  int              `json:"number"`
	Name    string           `json:"name"`
	Addr    string           `json:"addr"`
}

func serverFieldsOf(id highread.ServerID) serverFields {
	return serverFields{Cluster: id.Cluster, Number: id.Number, Name: id.Name, Addr: id.Addr}
}
