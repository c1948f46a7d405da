package main

import (
	"context"
	"errors"
	"hash/maphash"
	"net"
	"time"

	quangtung "github.com/QuangTung97/go-memcache/memcache"

	"github.com/highread-go/memcache/internal/testbed/faultnet"
)

// pipelined is QuangTung97/go-memcache, with one connection per server. Its
// client is of one server, so the keys are sharded here.
type pipelined struct {
	clients []*quangtung.Client
	seed    maphash.Seed
}

// openPipelined returns a cache that must be closed even if it fails.
func openPipelined(servers []string, dial faultnet.DialFunc) (cache, error) {
	var options []quangtung.Option
	if dial != nil {
		options = append(options, quangtung.WithDialFunc(func(network, addr string, _ time.Duration) (net.Conn, error) {
			return dial(context.Background(), network, addr)
		}))
	}
	p := &pipelined{seed: maphash.MakeSeed()}
	c := cache{get: p.get, getMulti: p.getMulti, set: p.set, close: p.close}
	for _, addr := range servers {
		client, err := quangtung.New(addr, 1, options...)
		if err != nil {
			return c, err
		}
		p.clients = append(p.clients, client)
	}
	return c, nil
}

func (p *pipelined) close() {
	for _, c := range p.clients {
		_ = c.Close()
	}
}

func (p *pipelined) shard(key string) int {
	return int(maphash.String(p.seed, key) % uint64(len(p.clients)))
}

func (p *pipelined) get(_ context.Context, key string) (int, error) {
	line := p.clients[p.shard(key)].Pipeline()
	defer line.Finish()
	return found(line.MGet(key, quangtung.MGetOptions{})())
}

func found(reply quangtung.MGetResponse, err error) (int, error) {
	if reply.Type == quangtung.MGetResponseTypeVA {
		return 1, err
	}
	return 0, err
}

func (p *pipelined) getMulti(_ context.Context, keys []string) (hits int, err error) {
	lines, replies := make([]*quangtung.Pipeline, len(p.clients)), make([]func() (quangtung.MGetResponse, error), len(keys))
	for i, key := range keys {
		s := p.shard(key)
		if lines[s] == nil {
			lines[s] = p.clients[s].Pipeline()
			defer lines[s].Finish()
		}
		replies[i] = lines[s].MGet(key, quangtung.MGetOptions{})
	}
	for _, line := range lines {
		if line != nil {
			line.Execute()
		}
	}
	for _, reply := range replies {
		n, failure := found(reply())
		hits, err = hits+n, errors.Join(err, failure)
	}
	return hits, err
}

// set sends to four servers before it waits for any.
func (p *pipelined) set(_ context.Context, key string, value []byte) (err error) {
	var lines [4]*quangtung.Pipeline
	var replies [4]func() (quangtung.MSetResponse, error)
	first := p.shard(key)
	for i := range lines {
		lines[i] = p.clients[(first+i)%len(p.clients)].Pipeline()
		replies[i] = lines[i].MSet(key, value, quangtung.MSetOptions{})
		lines[i].Execute()
	}
	for i, line := range lines {
		err = errors.Join(err, errorOf(replies[i]()))
		line.Finish()
	}
	return err
}
