package durabletest

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/durable/durable"
)

// controls is how many more runs without a crash must fail to explain a different
// outcome. It is enough that a step which tosses a coin is not blamed on the crash.
const controls = 16

// CrashEverywhere tests that a workflow survives a crash at any checkpoint. It returns
// the outcome of a run without a crash, for the test to check.
//
// It runs the workflow in rounds, each on a new SQLite file. After two without a crash,
// each checkpoint of the run and its children gets two: a crash just before its commit,
// after which the step in flight runs again under the same idempotency key, and a crash
// just after. A new engine then resumes the run. The test fails, naming the step and the
// crash, if:
//
//   - a step that had a checkpoint runs again, or its checkpoint is left unclaimed;
//   - an input changes on replay;
//   - a replay of the same checkpoints has another result or error;
//   - the result or error differs from that of the runs without a crash.
//
// The last ignores fields and words that differ among those runs too, such as times
// and UUIDs from steps. It is skipped when the crash leaves a [durable.AtMostOnce] step
// with [durable.ErrUnknownOutcome]. What the workflow does to the world is for [Verify]
// to check.
//
// Each round is a [testing/synctest] bubble, so sleeps, timeouts and retries take no
// time. Do not call it inside another bubble, and make the channels and goroutines of
// fakes in [Setup]. For steps that use the network, see [RealTime].
//
// The time taken grows with the square of the number of steps: use a small input.
func CrashEverywhere[I, O any](t *testing.T, w *durable.Workflow[I, O], in I, opts ...Option) (O, error) {
	t.Helper()
	var report []string
	defer func() { // A hook may end the test.
		t.Helper()
		for _, text := range report {
			t.Error(text)
		}
	}()
	return explore(t, w, in, opts, func(text string) { report = append(report, text) })
}

// explore is CrashEverywhere, with each fault given to report.
func explore[I, O any](t *testing.T, w *durable.Workflow[I, O], in I, opts []Option, report func(string)) (out O, err error) {
	t.Helper()
	if w == nil {
		t.Fatal("durabletest: the workflow is nil")
	}
	x := &explorer{t: t, config: configure(opts), workflow: w.Name(), report: report, seen: map[string]bool{}}
	x.run = func(ctx context.Context, e *durable.Engine) error {
		_, err := w.Run(ctx, e, in)
		return err
	}
	first := x.play(&round{first: true, run: func(ctx context.Context, e *durable.Engine) error {
		out, err = w.Run(ctx, e, in)
		return err
	}})
	if len(x.seen) > 0 {
		return out, err
	}
	if first.checkpoints < 2 { // One is the run's end.
		report(fmt.Sprintf("durabletest: the run recorded no step, so there is nothing to test; it ended %v", first.outcome))
		return out, err
	}
	second := x.play(&round{start: age})
	x.samples = []outcome{first.outcome, second.outcome}
	for at := 1; at <= max(first.checkpoints, second.checkpoints); at++ {
		x.compare(x.play(&round{plan: plan{crashBefore, at}}))
		x.compare(x.play(&round{plan: plan{crashAfter, at}}))
	}
	return out, err
}

// explorer plays rounds, and reports each fault once.
type explorer struct {
	t        *testing.T
	config   *config
	workflow string
	run      func(context.Context, *durable.Engine) error
	report   func(string)
	seen     map[string]bool
	// samples are the outcomes of rounds in which nothing happened.
	samples []outcome
}

func (x *explorer) play(r *round) *round {
	if r.config, r.workflow = x.config, x.workflow; r.run == nil {
		r.run = x.run
	}
	r.play(x.t)
	x.tell(r)
	return r
}

func (x *explorer) tell(r *round) {
	for _, f := range r.faults {
		if !x.seen[f.key] {
			x.seen[f.key] = true
			x.report(fmt.Sprintf("durabletest: %s: %s", r.circumstance(), f.text))
		}
	}
}

// compare reports an outcome that only the round's crash can explain.
func (x *explorer) compare(r *round) {
	key := "outcome " + x.workflow
	if len(r.faults) > 0 || r.crash == "" || r.unknown || x.seen[key] {
		return
	}
	samples := slices.Clone(x.samples)
	for i := 0; !r.outcome.fits(samples); i++ {
		if i == controls {
			r.fault(key, "workflow %q had a different outcome; make each step safe to repeat with Info(ctx).IdempotencyKey, "+
				"pass values out of a step only as its result, and reset fakes in Setup\nwithout the crash: %v\nwith it:           %v",
				x.workflow, samples[0], r.outcome)
			x.tell(r)
			return
		}
		// Chance, the date or the time lost on either side of the step may be the cause.
		control := &round{plan: plan{stall, r.plan.at - i%2}, start: time.Duration(i) * age / 7}
		samples = append(samples, x.play(control).outcome)
	}
}
