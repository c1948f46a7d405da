package highreadotel

import (
	"strings"

	"go.opentelemetry.io/otel/attribute"

	"github.com/highread-go/memcache/highread"
)

// The attributes of the semantic conventions. They are spelt out here because
// importing package semconv would require the OpenTelemetry release that brought it.
const (
	schemaURL = "https://opentelemetry.io/schemas/1.45.0"

	systemKey    attribute.Key = "db.system.name"
	namespaceKey attribute.Key = "db.namespace"
	operationKey attribute.Key = "db.operation.name"
	errorTypeKey attribute.Key = "error.type"
)

// The attributes for which the conventions have no name.
const (
	clientKey         attribute.Key = "highread.client"
	clusterKey        attribute.Key = "highread.cluster"
	clusterTypeKey    attribute.Key = "highread.cluster.type"
	serverKey         attribute.Key = "highread.server"
	serverAddressKey  attribute.Key = "highread.server.address"
	serverModeKey     attribute.Key = "highread.server.mode"
	serverStateKey    attribute.Key = "highread.server.state"
	listKey           attribute.Key = "highread.list"
	listOwnKey        attribute.Key = "highread.list.own"
	listToolKey       attribute.Key = "highread.list.tool"
	listDifferenceKey attribute.Key = "highread.list.difference"
	domainKey         attribute.Key = "highread.domain"
	resultKey         attribute.Key = "highread.result"
	keysKey           attribute.Key = "highread.keys"
	keyCountKey       attribute.Key = "highread.key_count"
	hitCountKey       attribute.Key = "highread.hit_count"
)

// identity says which client a measurement is from.
type identity struct {
	client    *highread.Client
	namespace string
}

// attributes returns those that everything carries, and then more. The name is
// read each time, because SetClusterName can change it.
func (id *identity) attributes(more ...attribute.KeyValue) []attribute.KeyValue {
	return id.named(id.client.Name(), more...)
}

// named is attributes for a call, which keeps the name that it began under.
func (id *identity) named(name string, more ...attribute.KeyValue) []attribute.KeyValue {
	all := append(make([]attribute.KeyValue, 0, 3+len(more)), systemKey.String("memcached"))
	if id.namespace != "" {
		all = append(all, namespaceKey.String(id.namespace))
	}
	if name != "" {
		all = append(all, clientKey.String(validText(name)))
	}
	return append(all, more...)
}

// server leaves out the server's number and address, so that its series last
// through changes to either.
func (id *identity) server(server highread.ServerID, more ...attribute.KeyValue) []attribute.KeyValue {
	return append(id.attributes(clusterKey.String(string(server.Cluster)), serverKey.String(validText(server.Name))), more...)
}

// validText mends bytes that are not UTF-8, for which exporters refuse whole batches.
func validText(text string) string { return strings.ToValidUTF8(text, "\uFFFD") }
