package gomemcache

import "github.com/bradfitz/gomemcache/memcache"

// oldClient is gomemcache with CasIDs that mean the same as a Client's.
type oldClient struct{ *memcache.Client }

func (c oldClient) Get(key string) (*memcache.Item, error) {
	item, err := c.Client.Get(key)
	if err != nil {
		return nil, err
	}
	return newItem(key, item.Value, item.Flags), nil
}

func (c oldClient) GetMulti(keys []string) (map[string]*memcache.Item, error) {
	items, err := c.Client.GetMulti(keys)
	for key, item := range items {
		item.CasID = casID(key, item.Value, item.Flags)
	}
	return items, err
}

func (c oldClient) CompareAndSwap(item *memcache.Item) error {
	current, err := c.Client.Get(item.Key)
	if err != nil {
		return err
	} else if casID(item.Key, current.Value, current.Flags) != item.CasID {
		return memcache.ErrCASConflict
	}
	swap := *item
	swap.CasID = current.CasID
	return c.Client.CompareAndSwap(&swap)
}
