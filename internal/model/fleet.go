package model

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"time"

	"github.com/highread-go/memcache/backoff"
	"github.com/highread-go/memcache/cluster"
	"github.com/highread-go/memcache/internal/keys"
)

// Options are a fleet's fixed settings, with every default filled in.
type Options struct {
	Keys                 keys.Mapper
	Dial                 func(ctx context.Context, network, addr string) (net.Conn, error)
	TLS                  *tls.Config
	Username, Password   string
	Timeout, DialTimeout time.Duration
	Backoff              backoff.Schedule
	Tool                 bool
	ReadOnly             bool
	MinCopies            int
	MissCopies           int
	RepairRate           int
	UpkeepRate           int
	Prefer               cluster.Name
	Logger               func() *slog.Logger
	// Warn logs a mistake of configuration once, even if the client has no logger.
	// The message must be a constant, and no lock may be held.
	Warn func(message string, args ...any)
	// OnStateChange is called with no lock held, one call at a time.
	OnStateChange func(server cluster.ID, up bool, cause error)
}

// Role is what a server is used for.
type Role uint8

// The roles, from most used to least.
const (
	Active    Role = iota
	Fallback       // takes writes; is read after the active copies miss
	WriteOnly      // takes writes; is never read, and never leads
	Parked         // keeps its keys, but is treated as down
	Off            // has no keys
)

// Member is a server in a fleet.
type Member struct {
	cluster.Server
	ID   cluster.ID
	Role Role
}

// Status is the health of one server. Package highread documents its fields.
type Status struct {
	Server             cluster.ID
	Up                 bool
	Err                error
	Backoff            time.Duration
	RetryIn            time.Duration
	Connections        int
	Latency            time.Duration
	Errors             uint64
	Hedges             uint64
	Repairs            uint64
	Compared, Differed uint64
	OtherLists         string
	PendingHints       int
	NeedsCleaning      bool
	CleaningFailed     error
	Refilling          bool
	Refilled           float64
	RefillFailed       error
	DownSince          time.Time
	SameAs             cluster.ID
}

// Answer is one server's reply to a text command.
type Answer struct {
	Server cluster.ID
	Stats  map[string]string
	Line   string
}

// SweepMode says what a sweep does about copies that disagree.
type SweepMode uint8

// The modes.
const (
	Compare   SweepMode = iota // only reports
	Fill                       // refills missing copies, and does not compare values
	Overwrite                  // also makes differing copies match the leader
)

// List is a list of servers that clients have announced. Package highread documents its fields.
type List struct {
	ID         string   `json:"id"`
	Alpha      []string `json:"alpha,omitempty"`
	Beta       []string `json:"beta,omitempty"`
	Own        bool     `json:"own"`
	InUse      bool     `json:"in_use"`
	Tool       bool     `json:"tool"`
	Difference string   `json:"difference,omitempty"`
}
