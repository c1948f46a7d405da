// Package production drills what real deployments put between a client and its
// values: TLS, slow links, firewalls, resolvers, proxies and unusual servers.
package production
