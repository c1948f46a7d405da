package highreadotel

import (
	"strings"
	"sync"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
)

// maxSeries bounds the cache when a Domain function returns too many labels.
const maxSeries = 4096

// series is the attributes that vary between calls. Empty ones are left out.
type series struct {
	client, op, failure, result, domain string
}

// prepared is a series in the forms that spans and instruments take.
type prepared struct {
	spanName string
	start    []trace.SpanStartOption
	record   []metric.RecordOption
	add      []metric.AddOption
}

// seriesCache spares each call from building, sorting and hashing its attributes.
type seriesCache struct {
	id *identity

	mu    sync.RWMutex
	known map[series]*prepared
}

func (c *seriesCache) get(s series) *prepared {
	c.mu.RLock()
	p := c.known[s]
	c.mu.RUnlock()
	if p != nil {
		return p
	}
	s.domain = strings.Clone(s.domain) // it may be a slice of a long key
	p = c.prepare(s)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.known == nil || len(c.known) == maxSeries {
		c.known = map[series]*prepared{}
	}
	c.known[s] = p
	return p
}

func (c *seriesCache) prepare(s series) *prepared {
	attributes := c.id.named(s.client, operationKey.String(s.op))
	for key, value := range map[attribute.Key]string{errorTypeKey: s.failure, resultKey: s.result, domainKey: s.domain} {
		if value != "" {
			attributes = append(attributes, key.String(validText(value)))
		}
	}
	set := metric.WithAttributes(attributes...)
	return &prepared{
		spanName: strings.TrimSpace(s.op + " " + c.id.namespace),
		start:    []trace.SpanStartOption{trace.WithSpanKind(trace.SpanKindClient), trace.WithAttributes(attributes...)},
		record:   []metric.RecordOption{set},
		add:      []metric.AddOption{set},
	}
}
