package model

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
)

const rootID = "root"

// Site is where a case is tried.
type Site struct {
	// Open opens the same database each time, as another process would. A trial finds
	// it without runs, and leaves it so.
	Open func() (Store, error)
	// Tick is the unit of time. Patience is how long a run may take beyond its program's ticks.
	Tick, Patience time.Duration
}

// Verdict is what a trial found.
type Verdict struct {
	// Wrong describes the wrong results, and Blocked the run's error if it blocked needlessly.
	Wrong   []string
	Blocked string
	// Log is all that happened.
	Log []string
	// Met counts the things that the trial got to try.
	Met map[string]int
}

// OK reports whether nothing went wrong.
func (v *Verdict) OK() bool { return len(v.Wrong) == 0 && v.Blocked == "" }

// trial is one case being tried.
type trial struct {
	Site
	program Program
	history History
	ledger  *ledger
	verdict Verdict
	nodes   map[int]*Node

	root     *durable.Workflow[struct{}, string]
	children map[int]*durable.Workflow[childInput, string]
	// outside is the engine of the people and programs around the run.
	outside *durable.Engine
	ctx     context.Context
	world   sync.WaitGroup

	// behind is the length of the outages so far, by which a race may be catching up.
	behind time.Duration

	edited, stalls         atomic.Bool
	mended, shuffles, hits atomic.Int32

	mu sync.Mutex
	// rewinds counts, for each part, the times that it was rewound.
	rewinds []int
	// mishaps are those of the phase that have yet to happen, and commits counts towards the first.
	mishaps []Mishap
	commits int
	// cancelled means that Cancel has succeeded, and retried that a retry has come since the last rewind to the start.
	cancelled, retried bool
	judge
}

func (t *trial) ticks(n int) time.Duration { return ticks(n, t.Tick) }
func (t *trial) mends() int                { return int(t.mended.Load()) }

func (t *trial) partAt(i int) where {
	t.mu.Lock()
	defer t.mu.Unlock()
	path := fmt.Sprint("p", i, "r", t.rewinds[i])
	return where{path: path, lane: path}
}

func (t *trial) met(what string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.verdict.Met[what]++
}

// longest bounds how long the whole program takes.
func (t *trial) longest() time.Duration {
	return t.ticks(6 * (&Node{Kids: t.program.Parts}).longest())
}

// Play tries a case. An error means that the site failed.
func Play(ctx context.Context, site Site, c Case) (Verdict, error) {
	t := &trial{
		Site: site, program: c.Program, history: c.History, ledger: newLedger(), verdict: Verdict{Met: map[string]int{}},
		nodes: map[int]*Node{}, children: map[int]*durable.Workflow[childInput, string]{}, rewinds: make([]int, len(c.Program.Parts)),
	}
	var opts []durable.WorkflowOption
	if c.History.Timeout {
		opts = append(opts, durable.Timeout(t.longest()))
	}
	t.root = durable.NewWorkflow("root", t.performRoot, append(opts, durable.ID(rootID))...)
	(&Node{Kids: c.Program.Parts}).walk(func(n *Node) {
		if t.nodes[n.ID] = n; n.Kind == Child || n.Kind == Spawn {
			t.children[n.ID] = durable.NewWorkflow(n.Name, t.performChild)
		}
	})
	s, err := site.Open()
	if err != nil {
		return t.verdict, err
	}
	if t.outside, err = durable.New(s, durable.Logger(nil)); err != nil {
		return t.verdict, err
	}
	var stop context.CancelFunc
	t.ctx, stop = context.WithCancel(ctx)
	if _, err = s.DB().ExecContext(ctx, `CREATE TABLE IF NOT EXISTS effects (id TEXT); DELETE FROM effects`); err == nil {
		err = t.play()
	}
	stop()
	t.world.Wait()
	for run, failure := range t.outside.Runs(ctx, durable.Filter{}) {
		err = cmp.Or(err, failure, t.outside.Delete(ctx, run.ID))
	}
	_, uncleared := t.outside.ClearCache(ctx, "")
	t.verdict.Met["hit"] = int(t.hits.Load())
	t.verdict.Wrong, t.verdict.Log = t.ledger.wrongs, t.ledger.log
	return t.verdict, errors.Join(err, uncleared, forget(ctx, s), t.outside.Close())
}

// forget removes the queues that a trial may have left throttled.
func forget(ctx context.Context, s Store) error {
	return errors.Join(s.SetQueue(ctx, store.SetQueueRequest{Name: "narrow", Delete: true}), s.SetQueue(ctx, store.SetQueueRequest{Name: "roomy", Delete: true}))
}

// play goes through the phases, until one goes wrong or nothing more can be done.
func (t *trial) play() error {
	if t.history.Worker {
		if _, err := t.root.Start(t.ctx, t.outside, struct{}{}); err != nil {
			return err
		}
	}
	for i, phase := range t.history.Phases {
		t.mishaps, t.commits = phase.Mishaps, 0
		run, err := t.finish()
		if err != nil || len(t.ledger.wrongs) > 0 || t.verdict.Blocked != "" {
			return err
		}
		if err := t.judgePhase(run); err != nil || len(t.ledger.wrongs) > 0 || i == len(t.history.Phases)-1 {
			return err
		}
		if err := t.sequel(run, phase); err != nil {
			return err
		}
	}
	return nil
}

// sequel retries or rewinds a run that has finished.
func (t *trial) sequel(run durable.Run, phase Phase) error {
	t.ledger.phase++
	t.cancelled = false
	if run.Status == durable.StatusFailed && phase.Then != Rewind {
		if phase.Then == Retry {
			t.mended.Add(1)
		}
		t.met("retry")
		return t.retry(rootID)
	}
	step := markName(phase.Part)
	// After a retry, steps of an earlier part may have started later than this one's.
	if run.Status != durable.StatusCompleted || t.retried || t.unsure {
		step, phase.Part, t.retried = "", 0, false
	}
	t.met("rewind")
	t.ledger.note("rewind to %q", step)
	for i := phase.Part; i < len(t.rewinds); i++ {
		t.rewinds[i]++
	}
	t.forget()
	t.ledger.settled = true
	return t.outside.ForceRewind(t.ctx, rootID, step)
}

func (t *trial) retry(id string, opts ...durable.RetryOption) error {
	t.ledger.note("retry %s", id)
	t.ledger.mu.Lock()
	t.retried, t.ledger.settled = true, false
	t.ledger.mu.Unlock()
	return t.outside.Retry(t.ctx, id, opts...)
}

// finish starts processes until the run has an outcome, and does what its errors advise.
func (t *trial) finish() (durable.Run, error) {
	const most = 30
	for range most {
		run, stuck, err := t.live()
		switch {
		case err != nil:
			return run, err
		case stuck:
			t.ledger.wrong("the run is %s, and gets no further", run.Status)
			return run, nil
		case !run.Status.Finished() && run.Status != durable.StatusBlocked:
			continue
		}
		if again, err := t.followAdvice(run); !again || err != nil {
			return run, err
		}
	}
	t.ledger.wrong("the run has not finished after %d processes", most)
	return durable.Run{}, nil
}

func (t *trial) workflows() []durable.ServeOption {
	t.mu.Lock()
	defer t.mu.Unlock()
	grace := t.ticks(1)
	if t.verdict.Met["unknown outcome"] > 2 {
		grace = t.Patience // Two children could otherwise cut off each other's AtMostOnce steps for ever.
	}
	all := []durable.ServeOption{t.root, durable.Grace(grace)}
	for _, w := range t.children {
		all = append(all, w)
	}
	return all
}

// live is the life of one process, and the outage after it.
func (t *trial) live() (run durable.Run, stuck bool, err error) {
	s, err := t.Open()
	if err != nil {
		return run, false, err
	}
	// While a rival is busy, each wait from before an outage may be held for the length of that.
	ctx, end := context.WithTimeout(t.ctx, 2*t.longest()+t.Patience+time.Duration(len(t.nodes))*t.behind)
	defer end()
	l := &life{trial: t, ctx: ctx, end: end, process: &process{Store: s}}
	l.process.die, l.process.counted = end, l.counted
	opts := []durable.Option{durable.Logger(nil), durable.Trace(t.trace), durable.Grace(t.Patience)}
	if t.history.Lazy {
		opts = append(opts, durable.SyncWithin(t.ticks(3)))
	}
	e, err := durable.New(l.process, opts...)
	if err != nil {
		return run, false, err
	}
	var worker sync.WaitGroup
	if t.history.Worker {
		served := t.workflows()
		worker.Go(func() { _ = e.Serve(ctx, served...) }) // The run's record says how it went.
		_, _ = t.root.Handle(e, rootID).Wait(ctx)
	} else {
		_, _ = t.root.Run(ctx, e, struct{}{})
	}
	stuck = errors.Is(ctx.Err(), context.DeadlineExceeded)
	end()
	worker.Wait()
	if err := e.Close(); err != nil {
		return run, false, err
	}
	l.pending.Wait()
	if m := l.last.Load(); m != nil {
		t.ledger.processEnded()
		if m.Edit && !t.edited.Swap(true) {
			t.ledger.note("the code changes")
			t.met("edit")
		}
		time.Sleep(t.ticks(m.Outage))
		t.behind += t.ticks(m.Outage)
	}
	run, err = t.outside.Get(t.ctx, rootID)
	return run, stuck, err
}

// life is a process, and the mishaps that happen to it.
type life struct {
	*trial
	ctx     context.Context
	end     context.CancelFunc
	process *process
	pending sync.WaitGroup
	// last is the mishap that ended it.
	last atomic.Pointer[Mishap]
}

// counted starts the next mishap if its commit has come.
func (l *life) counted() (dieBefore, dieAfter bool) {
	l.mu.Lock()
	var m *Mishap
	if l.commits++; len(l.mishaps) > 0 && l.commits >= l.mishaps[0].At && l.ctx.Err() == nil {
		m, l.mishaps, l.commits = &l.mishaps[0], l.mishaps[1:], 0
		l.pending.Add(1)
	}
	l.mu.Unlock()
	switch {
	case m == nil:
		return false, false
	case m.What == Lose, m.What == Crash && m.After == 0:
		l.ends(m)
		l.pending.Done()
		return m.What == Lose, true
	}
	go func() {
		defer l.pending.Done()
		if durable.Sleep(l.ctx, l.ticks(m.After)/2) == nil {
			l.happen(m)
		}
	}()
	return false, false
}

func (l *life) ends(m *Mishap) {
	l.ledger.note("%s", m.What)
	l.met(string(m.What))
	l.last.Store(m)
	l.ledger.mu.Lock()
	defer l.ledger.mu.Unlock()
	l.ledger.ending = true
}

func (l *life) happen(m *Mishap) {
	switch m.What {
	case Crash, Lose:
		l.ends(m)
		l.process.kill()
	case Interrupt:
		l.ends(m)
		l.end()
	case Stall:
		l.stalls.Store(true)
	case Cancel:
		if l.outside.Cancel(l.trial.ctx, rootID, "it is no longer wanted") == nil {
			l.ledger.note("cancel")
			l.met("cancel")
			l.mu.Lock()
			defer l.mu.Unlock()
			l.cancelled = true
		}
	case Prune:
		l.met("prune")
		for _, w := range l.children {
			if _, err := l.outside.Prune(l.trial.ctx, durable.PruneFilter{Workflow: w.Name()}); err != nil {
				l.ledger.wrong("pruning failed: %v", err)
			}
		}
	}
}

// stall returns how much longer a step takes, if it is the one that is to time the run out.
func (t *trial) stall(ctx context.Context) time.Duration {
	if ctx.Value(timedKey{}) != nil || durable.Info(ctx).RunID != rootID || !t.stalls.Swap(false) {
		return 0
	}
	return t.longest() + t.ticks(1)
}
