package notify

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/durable/durable"
)

// queueLimit bounds the requests about runs and, apart from them, those about
// steps, so that a long loop cannot crowd out its run's outcome.
const queueLimit = 4096

// queue delivers requests in order. It has a goroutine only while it has work, so an
// option that no engine took leaks nothing, and one option can serve several engines.
type queue struct {
	deliver func(context.Context, request) error
	config  *config
	log     atomic.Pointer[slog.Logger]
	timeout time.Duration
	// A service that is down would otherwise cost a log line for every step.
	complain rate.Sometimes

	mu       sync.Mutex
	pending  []request
	steps    int // how many of pending are about steps
	dropped  int // since it was last logged
	failures int // likewise
	stop     context.CancelFunc
	idle     chan struct{} // nil without a goroutine, and closed when it ends
}

func newQueue(c *config, deliver func(context.Context, request) error) *queue {
	q := &queue{deliver: deliver, config: c, timeout: c.flush, complain: rate.Sometimes{First: 5, Interval: time.Minute}}
	q.log.Store(c.logger(slog.Default()))
	return q
}

// attach returns the option that feeds the queue through observe and flushes it on close.
func (q *queue) attach(observe func(durable.Event)) durable.Option {
	return durable.Options(durable.Observe(observe), durable.OnClose(q.flush), durable.OnOpen(func(engine *slog.Logger) error {
		q.log.Store(q.config.logger(engine))
		return nil
	}))
}

// add queues r without waiting, and reports whether there was room.
func (q *queue) add(r request) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	used := len(q.pending) - q.steps
	if r.step {
		used = q.steps
	}
	if r.sequel {
		used /= 2
	}
	if used >= queueLimit {
		q.dropped++
		return false
	}
	q.pending = append(q.pending, r)
	if r.step {
		q.steps++
	}
	if q.idle == nil {
		q.idle = make(chan struct{})
		go q.drain()
	}
	return true
}

func (q *queue) drain() {
	for {
		ctx, stop := context.WithCancel(context.Background())
		r, ok := q.next(stop)
		if !ok {
			stop()
			return
		}
		q.settle(q.deliver(ctx, r))
		stop()
	}
}

// next takes the oldest request, whose delivery stop ends, or marks the queue idle.
func (q *queue) next(stop context.CancelFunc) (request, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.pending) == 0 {
		close(q.idle)
		q.pending, q.idle = nil, nil
		return request{}, false
	}
	r := q.pending[0]
	q.pending[0], q.pending, q.stop = request{}, q.pending[1:], stop
	if r.step {
		q.steps--
	}
	return r, true
}

// settle counts a delivery that failed, and now and then logs what has been lost.
func (q *queue) settle(err error) {
	q.mu.Lock()
	if err != nil {
		q.failures++
	}
	lost := q.failures + q.dropped
	q.mu.Unlock()
	if lost > 0 {
		q.complain.Do(func() { q.report(err) })
	}
}

func (q *queue) report(cause error) {
	q.mu.Lock()
	failures, dropped := q.failures, q.dropped
	q.failures, q.dropped = 0, 0
	q.mu.Unlock()
	if failures+dropped == 0 {
		return
	}
	attrs := []any{"failed", failures, "dropped", dropped}
	if cause != nil {
		attrs = append(attrs, "error", cause)
	}
	q.log.Load().Warn("notify: messages were not delivered", attrs...)
}

// flush waits for the queue to empty, within the timeout. What is lost is logged
// and not returned, because a program's exit code should not depend on a chat service.
func (q *queue) flush() error {
	defer q.report(nil)
	if q.await(q.timeout / 2) {
		return nil
	}
	q.discard(func(r request) bool { return r.step })
	if q.await(q.timeout - q.timeout/2) {
		return nil
	}
	q.discard(func(request) bool { return true })
	q.mu.Lock()
	if q.stop != nil {
		q.stop()
	}
	q.mu.Unlock()
	// The request ends with its context, unless the user's transport ignores that.
	q.await(time.Second)
	return nil
}

func (q *queue) await(d time.Duration) bool {
	q.mu.Lock()
	idle := q.idle
	q.mu.Unlock()
	if idle == nil {
		return true
	}
	select {
	case <-idle:
		return true
	case <-time.After(d):
		return false
	}
}

// discard drops the requests that match, which must include all those about steps.
func (q *queue) discard(match func(request) bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	before := len(q.pending)
	q.pending, q.steps = slices.DeleteFunc(q.pending, match), 0
	q.dropped += before - len(q.pending)
}
