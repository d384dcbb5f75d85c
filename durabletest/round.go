package durabletest

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/store"
)

// age changes every part of a date and a time, and the day of the week.
const age = 400*24*time.Hour + 13*time.Hour + 17*time.Minute + 19*time.Second + 123456789

// round is one run of the workflow on a new database, through one mishap at most.
type round struct {
	*config
	workflow string
	plan     plan
	// start is how far the virtual clock is moved before the round.
	start time.Duration
	// run calls the workflow's Run.
	run func(context.Context, *durable.Engine) error
	// first marks the one round whose logs are shown.
	first bool

	t       *testing.T
	path    string
	news    news
	outside *durable.Engine
	world   sync.WaitGroup
	// worldErrs has a place for the error of each Meanwhile.
	worldErrs []error
	once      sync.Once
	runID     string

	checkpoints int
	// crash says where the round crashed, if it did.
	crash   string
	outcome outcome
	// unknown means that the crash left an AtMostOnce step in doubt.
	unknown bool
	faults  []fault
}

// play plays the round. Like [synctest.Test], it ends the test if a hook fails.
func (r *round) play(t *testing.T) {
	failed := t.Failed()
	body := func(t *testing.T) {
		r.t = t
		t.Cleanup(func() {
			if t.Failed() && !failed {
				t.Logf("durabletest: that was in a round %s", r.circumstance())
			}
		})
		r.body()
	}
	if !r.realTime {
		synctest.Test(t, func(t *testing.T) {
			time.Sleep(r.start)
			body(t)
		})
	} else if !t.Run("round", body) {
		t.FailNow()
	} else if r.t == nil {
		t.Skip("durabletest: the -run pattern leaves out some rounds")
	}
}

func (r *round) circumstance() string {
	if r.crash == "" {
		return "without a crash"
	}
	return "with a crash " + r.crash
}

func (r *round) must(err error) {
	if err != nil {
		r.t.Fatalf("durabletest: %v", err)
	}
}

func (r *round) body() {
	t := r.t
	r.path = filepath.Join(t.TempDir(), "durable.db")
	p, err := openProcess(r.path, &r.news)
	r.must(err)
	r.outside, err = durable.New(p, logTo(t))
	r.must(err)
	t.Cleanup(func() { checkAndClose(t, r.outside) })
	for _, setup := range r.setup {
		setup(t, r.outside)
	}

	ctx, cancel := context.WithCancel(t.Context())
	endWorld := func() {
		cancel()
		r.world.Wait()
	}
	defer endWorld()
	var before []snapshot
	var resume activity
	var offered *store.CommitRequest
	if fatal := r.live(ctx, r.plan, nil); fatal != nil {
		r.crash = r.describe(fatal)
		before = r.snapshots()
		if r.plan.mishap == crashBefore && fatal.State != nil && fatal.State.Status.Finished() {
			offered = fatal
		}
		time.Sleep(r.downtimeFor(before, offered != nil))
		r.live(ctx, plan{}, resume.observe)
	}
	endWorld()

	run := r.judge(before, &resume, offered)
	if len(r.faults) == 0 {
		for _, verify := range r.verify {
			verify(t, r.outside, run)
		}
	}
}

// downtimeFor returns how long the process stays down. When nothing is left but to
// replay, no wait can time out, so a year passes and even a bare date changes.
func (r *round) downtimeFor(runs []snapshot, ending bool) time.Duration {
	open := slices.DeleteFunc(slices.Clone(runs), func(s snapshot) bool { return s.Status.Finished() })
	switch {
	case r.realTime || !ending || len(open) != 1:
		return r.downtime
	case open[0].Deadline.IsZero():
		return max(r.downtime, age)
	default:
		return max(r.downtime, min(age, time.Until(open[0].Deadline)/2))
	}
}

// live is the life of one process. It returns the commit at which it crashed, if any.
func (r *round) live(world context.Context, plan plan, observe func(durable.Event)) *store.CommitRequest {
	ctx, kill := context.WithTimeout(world, r.patience())
	defer kill()
	resuming := observe != nil
	settled := resuming && !unsettled(r.get())

	p, err := openProcess(r.path, &r.news)
	r.must(err)
	p.plan, p.downtime, p.kill = plan, r.downtime, kill
	p.created = func(run store.Run) {
		if run.Workflow == r.workflow {
			r.once.Do(func() { r.begin(world, run.ID) })
		}
	}
	e, err := durable.New(p, r.engineOptions(observe)...)
	if err != nil {
		r.must(errors.Join(err, p.Close()))
	}
	defer e.Close()

	var worker sync.WaitGroup
	var serveErr, runErr error
	if len(r.served) > 0 {
		opts := []durable.ServeOption{durable.Grace(0)}
		for _, w := range r.served {
			opts = append(opts, w)
		}
		worker.Go(func() {
			serveErr = e.Serve(ctx, opts...)
			kill()
		})
	}
	// Running it again would retry a run that has failed, and may restart a completed one.
	if !settled {
		runErr = r.run(ctx, e)
	}
	r.awaitServed(ctx)
	timedOut := errors.Is(ctx.Err(), context.DeadlineExceeded)
	kill()
	worker.Wait()
	r.must(errors.Join(serveErr, e.Close()))
	if r.runID == "" {
		r.must(fmt.Errorf("the run could not start: %w", runErr))
	}

	checkpoints, fatal := p.state()
	r.checkpoints += checkpoints
	switch {
	case checkpoints > maxCheckpoints:
		r.fault("endless", "the workflow made more than %d checkpoints; give it a small input, and see that its loops end", maxCheckpoints)
	case timedOut && fatal == nil:
		r.fault("endless", "the workflow did not finish%s; send signals and answers from Meanwhile", r.waits())
	}
	return fatal
}

func (r *round) engineOptions(observe func(durable.Event)) []durable.Option {
	// A step that ignores its context is waited for, so that it cannot run beside its repeat.
	opts := []durable.Option{durable.Logger(nil), durable.Grace(r.patience())}
	if r.first {
		opts = append(opts, logTo(r.t))
	}
	if r.realTime {
		opts = append(opts, durable.TaskDefaults(durable.Backoff(backoff.Constant(0))))
	}
	if observe != nil {
		opts = append(opts, durable.Observe(observe))
	}
	return append(opts, r.engine...)
}

// begin starts the outside world once the run exists.
func (r *round) begin(ctx context.Context, runID string) {
	r.runID, r.worldErrs = runID, make([]error, len(r.meanwhile))
	for i, fn := range r.meanwhile {
		r.world.Go(func() {
			// The end of the run may cut it short, and that is not its fault.
			if err := fn(ctx, r.outside, runID); ctx.Err() == nil || !errors.Is(err, context.Canceled) {
				r.worldErrs[i] = err
			}
		})
	}
}

func (r *round) get() durable.Run {
	run, err := r.outside.Get(r.t.Context(), r.runID)
	r.must(err)
	return run
}

func unsettled(run durable.Run) bool {
	return !run.Status.Finished() && run.Status != durable.StatusBlocked
}

// awaitServed waits until the worker has nothing left, or ctx ends.
func (r *round) awaitServed(ctx context.Context) {
	for {
		changed, busy := r.news.next(), false
		for run, err := range r.outside.Runs(ctx, durable.Filter{}) {
			served := slices.ContainsFunc(r.served, func(w durable.AnyWorkflow) bool { return w != nil && w.Name() == run.Workflow })
			busy = busy || err != nil || served && unsettled(run)
		}
		if !busy {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-changed:
		}
	}
}
