package dnsproxy

import "sync"

// A share is how much of something one client, and one interface, may hold.
// The second bound holds even if a host forges many source addresses.
type share struct{ client, link int }

// A quota keeps each client and each interface to its share.
type quota struct {
	limit       share
	isForwarder func(Client) bool // may be nil

	mu      sync.Mutex
	clients map[Client]int
	links   map[int]int
}

func newQuota(limit share, isForwarder func(Client) bool) *quota {
	return &quota{limit: limit, isForwarder: isForwarder, clients: make(map[Client]int), links: make(map[int]int)}
}

// take lets a forwarder have most of its interface's share, and leaves some for the hosts beside it.
func (q *quota) take(c Client) bool {
	if q.takeWithin(c, q.limit.client) {
		return true
	}
	return q.isForwarder != nil && q.isForwarder(c) && q.takeWithin(c, q.limit.link*3/4)
}

func (q *quota) takeWithin(c Client, most int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.clients[c] >= most || q.links[c.Link] >= q.limit.link {
		return false
	}
	q.clients[c]++
	q.links[c.Link]++
	return true
}

func (q *quota) held(c Client) int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.clients[c]
}

func (q *quota) release(c Client) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.clients[c]--
	if q.clients[c] == 0 {
		delete(q.clients, c)
	}
	q.links[c.Link]--
	if q.links[c.Link] == 0 {
		delete(q.links, c.Link)
	}
}
