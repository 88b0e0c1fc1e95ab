package dnsproxy

import "sync"

// A share is how much of something one client, and one interface, may hold.
// The second bound holds even if a host forges many source addresses.
type share struct{ client, link int }

// A quota keeps each client and each interface to its share.
type quota struct {
	limit share

	mu      sync.Mutex
	clients map[Client]int
	links   map[int]int
}

func newQuota(limit share) *quota {
	return &quota{limit: limit, clients: make(map[Client]int), links: make(map[int]int)}
}

func (q *quota) take(c Client) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.clients[c] >= q.limit.client || q.links[c.Link] >= q.limit.link {
		return false
	}
	q.clients[c]++
	q.links[c.Link]++
	return true
}

func (q *quota) release(c Client) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.clients[c]--; q.clients[c] == 0 {
		delete(q.clients, c)
	}
	if q.links[c.Link]--; q.links[c.Link] == 0 {
		delete(q.links, c.Link)
	}
}
