package main

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/highread-go/memcache/highread"
	"github.com/highread-go/memcache/highread/highreadtest"
	"github.com/highread-go/memcache/internal/testbed/faultnet"
)

// An event happens under traffic, and ends when highread has recovered.
type event struct {
	name   string
	happen func(*day) error
}

var events = []event{
	{"a server dies, and returns empty", func(d *day) error {
		server := d.fleet.Alpha()[0]
		server.Kill()
		time.Sleep(d.outage)
		server.Restart()
		return d.awaitRecovery()
	}},
	{"a zone is cut off, and returns", func(d *day) error {
		d.network.Cut(d.fleet.Config().Alpha...)
		time.Sleep(d.outage)
		d.network.Heal(d.fleet.Config().Alpha...)
		return d.awaitRecovery()
	}},
	{"every server is restarted in turn", func(d *day) error {
		for _, server := range d.fleet.Servers() {
			server.Restart()
			if err := d.awaitRecovery(); err != nil {
				return err
			}
		}
		return nil
	}},
}

type day struct {
	settings
	fleet   *highreadtest.Fleet
	network *faultnet.Network // between the services and the servers
}

// play fills the caches, and returns what each service saw from then until a while after the event.
func play(fleet *highreadtest.Fleet, e event, s settings) ([]*service, error) {
	d := &day{settings: s, fleet: fleet, network: faultnet.New(fleet.Config().Dial)}
	defer d.network.Close()
	plain, err := d.withGomemcache()
	if err != nil {
		return nil, err
	}
	defer plain.close()
	replicated := d.withHighread()
	services := []*service{plain, replicated}
	stop, err := startTraffic(services, s)
	if err != nil {
		return nil, err
	}
	defer stop()
	time.Sleep(s.outage / 10)
	err = e.happen(d)
	time.Sleep(s.outage / 2)
	return services, err
}

// awaitRecovery does what "highread status --wait" does.
func (d *day) awaitRecovery() error {
	operator := d.fleet.NewClient(inNamespace)
	defer operator.Close()
	for deadline := time.Now().Add(10 * time.Minute); time.Now().Before(deadline); time.Sleep(200 * time.Millisecond) {
		_, err := operator.Stats(context.Background())
		if err == nil && !slices.ContainsFunc(operator.Health(), func(h highread.ServerHealth) bool {
			return h.Refilling || h.NeedsCleaning || h.PendingHints > 0
		}) {
			return nil
		}
	}
	return errors.New("the servers did not recover in ten minutes")
}
