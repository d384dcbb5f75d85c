package runlog_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	cdk "gocloud.dev/blob"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/blob/internal/runlog"
)

// simulation has processes create, take over, write and delete one run, while
// their requests freeze for longer than a lease, fail, or arrive long after they
// were given up.
type simulation struct {
	t    *testing.T
	late sync.WaitGroup

	mu  sync.Mutex
	rng *rand.Rand
	// first holds what each key held when it was first written.
	first  map[string]string
	claims map[int64]bool
	acks   []observation
	loads  []observation
	counts map[string]int
}

// observation is steps that an owner was told it had written, or found.
type observation struct {
	run   store.Run
	paths []string
}

func TestTwoOwnersNeverBothCommit(t *testing.T) {
	t.Parallel()
	counts := map[string]int{}
	for seed := range uint64(12) {
		inBubble(t, func(t *testing.T, b *cdk.Bucket) {
			sim := &simulation{
				t: t, rng: rand.New(rand.NewPCG(seed, 0)), first: map[string]string{}, claims: map[int64]bool{}, counts: counts,
			}
			var wg sync.WaitGroup
			for i := range 4 {
				p := spawn(t, b)
				p.set(sim.gate)
				wg.Go(func() {
					defer p.restore()
					for turn := range 30 {
						sim.turn(p, fmt.Sprintf("p%d.%d", i, turn))
					}
				})
			}
			wg.Wait()
			time.Sleep(10 * lease)
			sim.late.Wait()
			sim.check(seed)
		})
	}
	for _, event := range []string{"commit", "lost", "deletion", "write to a freed slot"} {
		assert.Greater(t, counts[event], 10, "too few of %q to prove anything", event)
	}
}

func (s *simulation) roll(n int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.rng.IntN(n)
}

func (s *simulation) note(fn func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fn()
}

func (s *simulation) gate(_ context.Context, req runlog.Request, send func() error) error {
	deliver := func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		err := send()
		if _, used := s.first[req.Key]; req.Kind == "write" && err == nil && used {
			s.counts["write to a freed slot"]++
		} else if req.Kind == "write" && err == nil {
			s.first[req.Key] = string(req.Data)
		}
		return err
	}
	pause := time.Duration(s.roll(1e9))
	if req.Kind != "write" {
		if s.roll(40) == 0 {
			return errOffline
		}
		defer time.Sleep(pause / 10)
		return deliver()
	}
	switch s.roll(16) {
	case 0, 1:
		time.Sleep(4*lease + pause)
	case 2:
		defer time.Sleep(4*lease + pause)
	case 3:
		_ = deliver()
		return errOffline
	case 4:
		s.late.Go(func() {
			time.Sleep(pause * 200)
			_ = deliver()
		})
		return errOffline
	default:
		time.Sleep(pause / 10)
	}
	return deliver()
}

// ok reports whether a call succeeded, and fails the test on a strange error.
func (s *simulation) ok(err error) bool {
	for _, expected := range []error{errOffline, store.ErrOwned, store.ErrNotFound, store.ErrLost} {
		if errors.Is(err, expected) {
			return false
		}
	}
	return assert.NoError(s.t, err)
}

func (s *simulation) turn(p *process, name string) {
	ctx := s.t.Context()
	time.Sleep(time.Duration(s.roll(20_000)) * time.Millisecond)
	deletes := s.roll(3) == 0
	run, owned, err := p.Create(ctx, store.CreateRequest{ID: "run", Own: true})
	if !s.ok(err) {
		return
	}
	if !owned && deletes {
		removed, err := p.Delete(ctx, store.DeleteRequest{Runs: []store.Claim{run.Claim()}})
		s.ok(err)
		s.note(func() { s.counts["deletion"] += len(removed) })
		return
	}
	if !owned {
		if run, err = p.Acquire(ctx, store.AcquireRequest{RunID: "run"}); !s.ok(err) {
			return
		}
	}
	s.note(func() {
		assert.False(s.t, s.claims[run.Epoch], "two claims have epoch %d", run.Epoch)
		s.claims[run.Epoch] = true
	})
	defer func() { s.ok(p.Commit(ctx, store.CommitRequest{Claim: run.Claim(), Release: true})) }()

	steps, err := p.Steps(ctx, store.StepsRequest{RunID: "run", Limit: 1000})
	if !s.ok(err) {
		return
	}
	load := observation{run: run}
	for _, step := range steps {
		load.paths = append(load.paths, step.Path)
	}
	for i := range 3 {
		step := store.Step{Seq: run.Epoch*10 + int64(i), Path: fmt.Sprint(name, ".", i, ";")}
		err := p.Commit(ctx, store.CommitRequest{Claim: run.Claim(), Steps: []store.Step{step}})
		switch {
		case errors.Is(err, store.ErrLost):
			s.note(func() { s.counts["lost"]++ })
			return
		case s.ok(err):
			s.note(func() {
				s.counts["commit"]++
				s.acks, s.loads = append(s.acks, observation{run, []string{step.Path}}), append(s.loads, load)
			})
		}
	}
}

func (s *simulation) check(seed uint64) {
	var history strings.Builder
	for _, data := range s.first {
		history.WriteString(data)
	}
	for _, ack := range s.acks {
		require.True(s.t, strings.Contains(history.String(), ack.paths[0]),
			"seed %d: step %s was acknowledged from a slot that a deletion had freed", seed, ack.paths[0])
		for _, load := range s.loads {
			if load.run.Cursor == ack.run.Cursor && load.run.Epoch > ack.run.Epoch {
				require.Contains(s.t, load.paths, ack.paths[0], "seed %d: a later owner did not see a step", seed)
			}
		}
	}
}
