package torture

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

// job is a run to bring to its end, and the input of its workflow.
type job struct {
	ID, Flow string
	// Size is the number of items, signals or bookings, and Salt varies the rest.
	Size, Salt int
}

// mixed lists the workflows of the mix.
var mixed = []string{"loops", "branches", "retries", "listener", "relay", "family", "saga", "wreck", "trip", "once", "postings"}

// mix returns n jobs that take the workflows in turn.
func mix(rng *rand.Rand, n int) []job {
	jobs, order := make([]job, n), rng.Perm(len(mixed))
	for i := range jobs {
		flow := mixed[order[i%len(order)]]
		jobs[i] = job{ID: fmt.Sprint(flow, "-", i), Flow: flow, Size: 2 + rng.IntN(3), Salt: rng.IntN(1000)}
	}
	return jobs
}

// child returns the job of a run that j starts.
func (j job) child(name, flow string) job {
	return job{ID: j.ID + "/" + name, Flow: flow, Size: j.Size, Salt: j.Salt}
}

// item returns the plan of the i-th step of a group. A group's results add up to total.
func (j job) item(group string, i int) plan {
	return plan{Name: fmt.Sprint(group, "-", i), N: j.Salt + i}
}

func (j job) items(group string) []plan {
	plans := make([]plan, j.Size)
	for i := range plans {
		plans[i] = j.item(group, i)
	}
	return plans
}

func (j job) total() int { return j.Size*j.Salt + j.Size*(j.Size-1)/2 }

// want returns the job's outcome, worked out without the engine.
func (j job) want() string {
	n := j.total()
	switch j.Flow {
	case "saga", "wreck":
		return "compensated: failure"
	case "trip":
		return "undone: cancellation"
	case "listener", "relay":
		n = []int{0, 1, 12, 123, 1234}[j.Size]
	case "loops", "branches":
		n *= 3
	case "family":
		n *= 4
	}
	return fmt.Sprint("completed: ", n)
}

var (
	digit = durable.NewSignal[int]("digit")
	never = durable.NewSignal[int]("never")
)

func (a *app) define() {
	a.queue = durable.NewQueue("narrow", durable.Concurrency(2))
	a.flows = map[string]*durable.Workflow[job, int]{}
	for name, fn := range map[string]func(context.Context, job) (int, error){
		"plain": a.plain, "loops": a.loops, "branches": a.branches, "retries": a.retries, "listener": a.listener,
		"relay": a.relay, "family": a.family, "parent": a.parent, "saga": a.saga, "trip": a.trip, "once": a.once,
		"postings": a.postings, "wreck": a.wreck, "bulk": a.bulk, "poison": a.poison,
	} {
		a.flows[name] = durable.NewWorkflow(name, fn)
	}
}

// each adds up what fn makes of the plans, and stops at an error.
func each(plans []plan, fn func(plan) (int, error)) (int, error) {
	total := 0
	for _, p := range plans {
		n, err := fn(p)
		if err != nil {
			return 0, err
		}
		total += n
	}
	return total, nil
}

func sum(numbers []int) (total int) {
	for _, n := range numbers {
		total += n
	}
	return total
}

func (a *app) sequence(ctx context.Context, j job, group string) (int, error) {
	return each(j.items(group), func(p plan) (int, error) { return a.step(ctx, p) })
}

func (a *app) plain(ctx context.Context, j job) (int, error) { return a.sequence(ctx, j, "step") }

// loops goes over its items with ForEach, with Map and with goroutines of its own.
func (a *app) loops(ctx context.Context, j job) (int, error) {
	numbers, err := durable.ForEach(ctx, "each", j.items("each"), func(ctx context.Context, p plan) (int, error) {
		return a.step(ctx, p)
	}, durable.Concurrency(1+j.Salt%3))
	if err != nil {
		return 0, err
	}
	results, err := a.task("map").Map(ctx, j.items("map"), durable.Concurrency(4))
	if err != nil {
		return 0, err
	}
	for i, r := range results {
		n, _ := a.acknowledge(ctx, j.item("map", i), r, nil)
		numbers = append(numbers, n)
	}
	var group errgroup.Group
	own := make([]int, j.Size)
	for i, p := range j.items("go") {
		group.Go(func() error {
			r, err := a.task("go").Call(ctx, p)
			own[i], err = a.acknowledge(ctx, p, r, err)
			return err
		})
	}
	err = group.Wait()
	return sum(numbers) + sum(own), err
}

// branches runs two sequences side by side, and then races two more.
func (a *app) branches(ctx context.Context, j job) (int, error) {
	totals := map[string]*int{}
	branch := func(name string) durable.Branch {
		totals[name] = new(int)
		return durable.NewBranch(name, totals[name], func(ctx context.Context) (int, error) { return a.sequence(ctx, j, name) })
	}
	if err := durable.Parallel(ctx, "both", []durable.Branch{branch("left"), branch("right")}); err != nil {
		return 0, err
	}
	winner, err := durable.Race(ctx, "first", []durable.Branch{branch("hare"), branch("hound")})
	if err != nil {
		return 0, err
	}
	a.decided(ctx, "winner", winner)
	_, err = a.step(ctx, j.item("prize", 0))
	return *totals["left"] + *totals["right"] + *totals[winner], err
}

// retries handles a step that never succeeds, sleeps, and then needs every
// attempt of the others.
func (a *app) retries(ctx context.Context, j job) (int, error) {
	if _, err := a.step(ctx, plan{Name: "hopeless", Failures: 9}, durable.Retries(1)); !errors.Is(err, errPlanned) {
		return 0, fmt.Errorf("the hopeless step returned %w", err)
	}
	pause := 3 * time.Millisecond
	if j.Salt%4 == 0 {
		pause = 1100 * time.Millisecond // long enough for a worker to suspend the run
	}
	if err := durable.Sleep(ctx, pause); err != nil {
		return 0, err
	}
	return each(j.items("flaky"), func(p plan) (int, error) {
		p.Failures = p.N % 3
		return a.step(ctx, p, durable.Retries(p.Failures))
	})
}

// listener spells a number from its signals, so that one that is lost, doubled
// or out of order changes the result.
func (a *app) listener(ctx context.Context, j job) (int, error) {
	number := 0
	for i := range j.Size {
		name := fmt.Sprint("digit-", i+1)
		a.ledger.note(about(ctx, reached, name))
		d, err := digit.Wait(ctx)
		if err != nil {
			return 0, err
		}
		a.decided(ctx, name, d)
		number = number*10 + d
	}
	extra, err := digit.Wait(ctx, durable.Timeout(5*time.Millisecond))
	if errors.Is(err, durable.ErrTimeout) {
		return number, nil
	}
	return number*10 + extra, err
}

// relay sends a listener its signals from inside a run, with no key of its own.
func (a *app) relay(ctx context.Context, j job) (int, error) {
	peer := j.child("peer", "listener")
	h, err := a.flows[peer.Flow].Spawn(ctx, peer, durable.RunID(peer.ID))
	for i := 1; err == nil && i <= j.Size; i++ {
		err = digit.Send(ctx, a.engine, peer.ID, i)
	}
	if err != nil {
		return 0, err
	}
	return h.Wait(ctx)
}

// family calls and spawns children, each on a queue and on none. They have the
// engine's default IDs, so a child that is started twice shows as an extra run.
func (a *app) family(ctx context.Context, j job) (int, error) {
	total := 0
	for i, queue := range []*durable.Queue{nil, a.queue} {
		h, err := a.flows["plain"].Spawn(ctx, j.child(fmt.Sprint("spawned-", i), "plain"), durable.OnQueue(queue))
		if err != nil {
			return 0, err
		}
		a.decided(ctx, fmt.Sprint("spawned-", i), h.ID())
		called, err := a.flows["plain"].Call(ctx, j.child(fmt.Sprint("called-", i), "plain"), durable.OnQueue(queue))
		if err != nil {
			return 0, err
		}
		spawned, err := h.Wait(ctx)
		if err != nil {
			return 0, err
		}
		total += called + spawned
	}
	return total, nil
}

// parent calls one child, on a queue if Salt is odd.
func (a *app) parent(ctx context.Context, j job) (int, error) {
	return a.flows["plain"].Call(ctx, j.child("child", "plain"), durable.OnQueue([]*durable.Queue{nil, a.queue}[j.Salt%2]))
}

// book registers each undo task before its step, so that it covers a step that
// was in flight at a crash.
func (a *app) book(ctx context.Context, p plan) (int, error) {
	undo := plan{Name: strings.Replace(p.Name, "book", "undo", 1), N: p.N, Failures: p.N % 2}
	durable.Compensate(ctx, a.task("undo"), undo, durable.Retries(undo.Failures))
	a.ledger.note(about(ctx, reached, p.Name))
	return a.step(ctx, p)
}

func (a *app) bookAll(ctx context.Context, j job, group string) (int, error) {
	return each(j.items(group), func(p plan) (int, error) { return a.book(ctx, p) })
}

func (a *app) saga(ctx context.Context, j job) (int, error) {
	if _, err := a.bookAll(ctx, j, "book"); err != nil {
		return 0, err
	}
	return a.step(ctx, plan{Name: "pay", Failures: 1})
}

// wreck is a saga in which one item of a loop fails while the other items, and
// another branch, are still booking.
func (a *app) wreck(ctx context.Context, j job) (int, error) {
	return 0, durable.Parallel(ctx, "all", []durable.Branch{
		durable.NewBranch("rooms", nil, func(ctx context.Context) (int, error) { return a.bookAll(ctx, j, "book-room") }),
		durable.NewBranch("seats", nil, func(ctx context.Context) ([]int, error) {
			return durable.ForEach(ctx, "seats", j.items("book-seat"), func(ctx context.Context, p plan) (int, error) {
				n, err := a.book(ctx, p)
				if err != nil || p != j.item("book-seat", 0) {
					return n, err
				}
				return a.step(ctx, plan{Name: "pay", Failures: 1})
			}, durable.Concurrency(2))
		}),
	})
}

// trip books in a loop, calls a child that does the same, and waits until it is cancelled.
func (a *app) trip(ctx context.Context, j job) (int, error) {
	if _, err := durable.ForEach(ctx, "bookings", j.items("book"), a.book); err != nil {
		return 0, err
	}
	if !strings.Contains(j.ID, "/") {
		leg := j.child("leg", "trip")
		if _, err := a.flows["trip"].Call(ctx, leg, durable.RunID(leg.ID)); !errors.Is(err, durable.ErrBlocked) {
			return 0, err
		}
	}
	a.ledger.note(about(ctx, reached, "wait"))
	return never.Wait(ctx)
}

// once counts a step whose outcome is unknown as done.
func (a *app) once(ctx context.Context, j job) (int, error) {
	return each(j.items("once"), func(p plan) (int, error) {
		n, err := a.step(ctx, p, durable.AtMostOnce())
		if errors.Is(err, durable.ErrUnknownOutcome) {
			return p.N, nil
		}
		return n, err
	})
}

// postings inserts rows, some of them in attempts that then fail.
func (a *app) postings(ctx context.Context, j job) (int, error) {
	return each(j.items("post"), func(p plan) (int, error) {
		p.Failures = p.N % 2
		return a.post(ctx, p, p.N*5)
	})
}

// bulk inserts rows that overflow SQLite's cache, so that the step's own
// statement writes to the disk.
func (a *app) bulk(ctx context.Context, j job) (int, error) {
	return each(j.items("post"), func(p plan) (int, error) { return a.post(ctx, p, 3<<20) })
}

// poison is at a point where a test kills every process that gets there.
func (a *app) poison(ctx context.Context, j job) (int, error) { return a.sequence(ctx, j, "poison") }
