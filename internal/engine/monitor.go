package engine

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
)

const (
	// gather is how long the monitor lets local changes gather before it looks.
	gather = 20 * time.Millisecond
	// blindPoll is how often it looks at a store that cannot tell it when to.
	blindPoll = 250 * time.Millisecond
	// batch is the most IDs that a store takes in one request.
	batch = 500
)

// monitor carries news of runs to those who wait for it: executions, callers
// that wait for a run, and workers. It has two goroutines at most, however many
// they are.
type monitor struct {
	e       *Engine
	local   chan struct{}
	running sync.WaitGroup
	// expected, if set, is when a commit was last announced ahead. Engine.mu guards it.
	expected time.Time

	mu      sync.Mutex
	started bool
	execs   map[*execution.Execution]struct{}
	byID    map[string]*execution.Execution
	watches map[string]map[*Watch]struct{}
	broad   map[*Watch]struct{}
}

// Watch is an interest in changes.
type Watch struct {
	// C receives after a change, and sometimes without one.
	C  chan struct{}
	m  *monitor
	id string
	// last is the run as the watcher last read it. monitor.mu guards it.
	last pulse
}

// pulse is what changes when something happens to a run.
type pulse struct {
	epoch, wakes int64
	status       store.Status
	owned        bool
}

func pulseOf(r *store.Run) pulse {
	if r == nil {
		return pulse{epoch: -1}
	}
	return pulse{r.Epoch, r.Wakes, r.Status, r.Owned}
}

func (m *monitor) init(e *Engine) {
	m.e, m.local = e, make(chan struct{}, 1)
	m.execs, m.byID = map[*execution.Execution]struct{}{}, map[string]*execution.Execution{}
	m.watches, m.broad = map[string]map[*Watch]struct{}{}, map[*Watch]struct{}{}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// kickLocked makes the monitor look soon.
func (m *monitor) kickLocked() {
	if !m.started {
		m.started = true
		// Under e.mu, the goroutine starts either before Close waits for it or not at all.
		m.e.mu.Lock()
		if m.e.Alive.Err() == nil {
			m.running.Go(m.loop)
		}
		m.e.mu.Unlock()
	}
	signal(m.local)
}

// track passes signals and cancellations on to an execution.
func (m *monitor) track(x *execution.Execution) (untrack func()) {
	id := x.ID
	m.mu.Lock()
	defer m.mu.Unlock()
	m.execs[x], m.byID[id] = struct{}{}, x
	m.kickLocked()
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.execs, x)
		if m.byID[id] == x {
			delete(m.byID, id)
		}
		signal(m.local)
	}
}

func (m *monitor) executions() []*execution.Execution {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Keys(m.execs))
}

func (m *monitor) execution(id string) *execution.Execution {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.byID[id]
}

// watch starts an interest in one run. It must come before the run is read.
func (m *monitor) watch(id string) *Watch {
	w := &Watch{C: make(chan struct{}, 1), m: m, id: id}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.watches[id] == nil {
		m.watches[id] = map[*Watch]struct{}{}
	}
	m.watches[id][w] = struct{}{}
	m.kickLocked()
	return w
}

// WatchAll starts an interest in every change that may make a run due.
func (e *Engine) WatchAll() *Watch {
	w := &Watch{C: make(chan struct{}, 1), m: &e.monitor}
	w.widen()
	return w
}

// widen extends the interest to every run.
func (w *Watch) widen() {
	w.m.mu.Lock()
	defer w.m.mu.Unlock()
	w.m.broad[w] = struct{}{}
	w.m.kickLocked()
}

// narrow takes the interest back to the one run.
func (w *Watch) narrow() {
	w.m.mu.Lock()
	defer w.m.mu.Unlock()
	delete(w.m.broad, w)
}

// saw notes what the watcher has read, so that it is not told of that again.
func (w *Watch) saw(r *store.Run) {
	w.m.mu.Lock()
	defer w.m.mu.Unlock()
	w.last = pulseOf(r)
}

// Poke makes C receive.
func (w *Watch) Poke() { signal(w.C) }

// Stop ends the interest.
func (w *Watch) Stop() {
	m := w.m
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.broad, w)
	if delete(m.watches[w.id], w); len(m.watches[w.id]) == 0 {
		delete(m.watches, w.id)
	}
	signal(m.local)
}

// changed announces a change that this engine made to a run.
func (m *monitor) changed(id string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for w := range m.watches[id] {
		w.Poke()
	}
	for w := range m.broad {
		w.Poke()
	}
	// The store may have woken other runs because of it.
	if len(m.watches) > 0 {
		signal(m.local)
	}
}

// woke announces that this engine woke a run, which it may be executing.
func (m *monitor) woke(ctx context.Context, id string) {
	m.changed(id)
	if x := m.execution(id); x != nil {
		// If this read fails, the monitor's own makes up for it.
		if run, err := m.e.Get(context.WithoutCancel(ctx), id, false); err == nil {
			x.Notice(&run)
			return
		}
		signal(m.local)
	}
}

func (m *monitor) loop() {
	e := m.e
	remote := make(chan struct{}, 1)
	var unlisten func()
	defer func() {
		if unlisten != nil {
			unlisten()
		}
	}()
	pause := func(d time.Duration) { _ = e.Clock.Sleep(e.Alive, e.Clock.Now().Add(d)) }
	for {
		select {
		case <-e.Alive.Done():
			return
		case <-m.local:
			pause(gather)
		case <-remote:
			m.changed("")
		}
		start := time.Now()
		wanted, err := m.look()
		if err != nil && e.Alive.Err() == nil {
			e.Log.Warn("durable: could not look for changes to runs; trying again", "error", err)
			pause(time.Second)
			signal(m.local)
		}
		switch {
		case wanted && unlisten == nil:
			unlisten = m.listen(remote)
		case !wanted && unlisten != nil:
			unlisten()
			unlisten = nil
		}
		// Looking takes a fifth of the time at most, however much is watched.
		pause(min(4*time.Since(start), time.Second))
	}
}

// listen signals whenever another process may have changed something.
func (m *monitor) listen(remote chan struct{}) (stop func()) {
	e := m.e
	ctx, cancel := context.WithCancel(e.Alive)
	watcher, _ := e.Store.(store.Watcher)
	var done sync.WaitGroup
	done.Go(func() {
		for start := time.Now(); ctx.Err() == nil; signal(remote) {
			if watcher == nil || watcher.Watch(ctx, store.WatchRequest{}) != nil {
				_ = e.Clock.Sleep(ctx, e.Clock.Now().Add(clock.Poll(blindPoll, time.Since(start))))
			}
		}
	})
	return func() {
		cancel()
		done.Wait()
	}
}

// look reads the runs that are executed or watched, and passes on what has
// changed. It reports whether anyone is interested in anything.
func (m *monitor) look() (wanted bool, err error) {
	// Without signals, nothing can happen to a run that this engine owns.
	_, signals := m.e.Store.(store.Signaler)
	execs := map[string]*execution.Execution{}
	m.mu.Lock()
	if signals {
		maps.Copy(execs, m.byID)
	}
	ids := slices.Collect(maps.Keys(execs))
	for id := range m.watches {
		if execs[id] == nil {
			ids = append(ids, id)
		}
	}
	wanted = len(ids)+len(m.broad) > 0
	m.mu.Unlock()

	for ids := range slices.Chunk(ids, batch) {
		runs, err := m.e.Store.Runs(m.e.Alive, store.RunsRequest{IDs: ids, Limit: len(ids)})
		if err != nil {
			return wanted, err
		}
		found := make(map[string]*store.Run, len(runs))
		for i := range runs {
			found[runs[i].ID] = &runs[i]
		}
		for _, id := range ids {
			if x := execs[id]; x != nil {
				x.Notice(found[id])
			}
			m.compare(id, pulseOf(found[id]))
		}
	}
	return wanted, nil
}

func (m *monitor) compare(id string, now pulse) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for w := range m.watches[id] {
		if w.last != now {
			w.Poke()
		}
	}
}
