package relay

import (
	"container/list"
	"hash/maphash"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// maxCallers bounds a limiter's memory, at about 2 MB.
const maxCallers = 10_000

// limiter keeps a token bucket for each of the callers that it saw last. A caller
// that it has forgotten starts with a full bucket. A nil limiter allows everything.
type limiter struct {
	rate  rate.Limit
	burst int
	seed  maphash.Seed

	mu sync.Mutex
	// callers is keyed by hashes, since a caller's name may be of any length.
	callers map[uint64]*list.Element
	recent  list.List // of *bucket, latest first
}

type bucket struct {
	caller uint64
	tokens *rate.Limiter
}

func newLimiter(n int, per time.Duration) *limiter {
	if n == 0 {
		return nil
	}
	return &limiter{rate: rate.Limit(float64(n) / per.Seconds()), burst: n, seed: maphash.MakeSeed(), callers: map[uint64]*list.Element{}}
}

// take counts a request or, if the caller is over the rate, says how long that lasts.
func (l *limiter) take(caller string, now time.Time) (wait time.Duration, ok bool) {
	if l == nil {
		return 0, true
	}
	key := maphash.String(l.seed, caller)
	l.mu.Lock()
	defer l.mu.Unlock()
	entry := l.callers[key]
	if entry == nil {
		if len(l.callers) == maxCallers {
			delete(l.callers, l.recent.Remove(l.recent.Back()).(*bucket).caller)
		}
		entry = l.recent.PushFront(&bucket{key, rate.NewLimiter(l.rate, l.burst)})
		l.callers[key] = entry
	}
	l.recent.MoveToFront(entry)
	tokens := entry.Value.(*bucket).tokens
	if tokens.AllowN(now, 1) {
		return 0, true
	}
	return time.Duration((1 - tokens.TokensAt(now)) / float64(l.rate) * float64(time.Second)), false
}

// remoteNetwork names a caller by its IPv4 address, or by its IPv6 /64, all of
// which one machine may hold.
func remoteNetwork(req *http.Request) string {
	remote, err := netip.ParseAddrPort(req.RemoteAddr)
	if err != nil {
		return req.RemoteAddr
	}
	addr := remote.Addr().Unmap()
	if addr.Is4() {
		return addr.String()
	}
	return netip.PrefixFrom(addr, 64).Masked().String()
}
