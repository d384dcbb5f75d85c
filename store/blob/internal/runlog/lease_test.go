package runlog_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	cdk "gocloud.dev/blob"
	"gocloud.dev/blob/memblob"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/blob/internal/runlog"
)

const lease = 30 * time.Second

var errOffline = errors.New("offline")

// process is a Store whose requests can be held up or failed, on virtual time.
type process struct {
	*runlog.Store
	gate atomic.Pointer[runlog.Gate]
}

func inBubble(t *testing.T, test func(t *testing.T, b *cdk.Bucket)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		b := memblob.OpenBucket(nil)
		t.Cleanup(func() { assert.NoError(t, b.Close()) })
		test(t, b)
	})
}

func spawn(t *testing.T, b *cdk.Bucket) *process {
	p := new(process)
	p.restore()
	p.Store = runlog.NewGated(b, lease, func(ctx context.Context, req runlog.Request, send func() error) error {
		return (*p.gate.Load())(ctx, req, send)
	})
	t.Cleanup(func() {
		p.restore()
		assert.NoError(t, p.Close())
	})
	return p
}

func (p *process) set(gate runlog.Gate) { p.gate.Store(&gate) }

func (p *process) restore() {
	p.set(func(_ context.Context, _ runlog.Request, send func() error) error { return send() })
}

func (p *process) disconnect() {
	p.set(func(context.Context, runlog.Request, func() error) error { return errOffline })
}

// freeze starts a call, and stops it just before its first write to a log. The
// result lets the call go on, and returns its error.
func (p *process) freeze(call func() error) (thaw func() error) {
	thawed, result := make(chan struct{}), make(chan error, 1)
	p.set(func(_ context.Context, req runlog.Request, send func() error) error {
		if req.Kind == "write" && strings.Contains(req.Key, "/runs/") {
			<-thawed
		}
		return send()
	})
	go func() { result <- call() }()
	synctest.Wait()
	return func() error {
		close(thawed)
		return <-result
	}
}

func (p *process) hold(claim store.Claim) error {
	return p.Hold(context.Background(), store.HoldRequest{Claim: claim})
}

func (p *process) remove(t *testing.T, claim store.Claim) {
	t.Helper()
	removed, err := p.Delete(t.Context(), store.DeleteRequest{Runs: []store.Claim{claim}})
	require.NoError(t, err)
	require.Equal(t, []string{claim.RunID}, removed)
}

func TestLiveOwnerKeepsItsRun(t *testing.T) {
	inBubble(t, func(t *testing.T, b *cdk.Bucket) {
		owner, rival := spawn(t, b), spawn(t, b)
		claim := own(t, owner, "run")
		write(t, owner, claim, 1)
		for range 100 {
			time.Sleep(7 * time.Second)
			_, err := rival.Acquire(t.Context(), store.AcquireRequest{RunID: "run"})
			require.ErrorIs(t, err, store.ErrOwned)
		}
		write(t, owner, claim, 2)

		var reads atomic.Int32
		reader := spawn(t, b)
		reader.set(func(_ context.Context, req runlog.Request, send func() error) error {
			if req.Kind == "read" {
				reads.Add(1)
			}
			return send()
		})
		assert.Equal(t, []int{1, 2}, recorded(t, reader, "run"))
		assert.EqualValues(t, 3, reads.Load(), "the head and two commits, and none of the renewals")
	})
}

func TestTakeoverWaitsOneLease(t *testing.T) {
	inBubble(t, func(t *testing.T, b *cdk.Bucket) {
		owner := spawn(t, b)
		claim := own(t, owner, "run")
		write(t, owner, claim, 1)
		owner.disconnect()

		time.Sleep(lease - time.Millisecond)
		heir := spawn(t, b)
		assert.True(t, get(t, heir, "run").Owned)
		assert.ErrorIs(t, owner.hold(claim), errOffline, "an old lease is not trusted")
		time.Sleep(time.Millisecond)
		run := acquire(t, heir, "run")
		assert.Equal(t, store.Interrupted, run.Status)
		assert.Equal(t, 1, run.Crashes)

		owner.restore()
		assert.ErrorIs(t, owner.hold(claim), store.ErrLost)
		assert.ErrorIs(t, owner.Commit(t.Context(), checkpoint(claim, 2)), store.ErrLost)
		assert.Equal(t, []int{1}, recorded(t, heir, "run"))
	})
}

func TestOwnerWhoseClockIsAheadStillLapses(t *testing.T) {
	b := memblob.OpenBucket(nil)
	defer b.Close()
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(24 * time.Hour)
		owner := runlog.NewGated(b, lease, func(_ context.Context, _ runlog.Request, send func() error) error {
			if t.Context().Err() != nil {
				return errOffline
			}
			return send()
		})
		t.Cleanup(func() { assert.ErrorIs(t, owner.Close(), errOffline) })
		own(t, owner, "run")
	})
	synctest.Test(t, func(t *testing.T) { // Its clock starts where the other's did.
		heir := spawn(t, b)
		require.True(t, get(t, heir, "run").Owned)
		time.Sleep(lease)
		acquire(t, heir, "run")
	})
}

func TestOutageWithoutRivalLosesNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, b *cdk.Bucket) {
		owner := spawn(t, b)
		claim := own(t, owner, "run")
		owner.set(func(_ context.Context, _ runlog.Request, send func() error) error {
			_ = send()
			return errOffline
		})
		require.ErrorIs(t, owner.Commit(t.Context(), checkpoint(claim, 1)), errOffline)
		time.Sleep(time.Hour)
		owner.restore()
		require.NoError(t, owner.hold(claim))
		write(t, owner, claim, 2)
		assert.Equal(t, []int{1, 2}, recorded(t, spawn(t, b), "run"))
	})
}

func TestReleaseThatFails(t *testing.T) {
	inBubble(t, func(t *testing.T, b *cdk.Bucket) {
		owner, other := spawn(t, b), spawn(t, b)
		claims := []store.Claim{own(t, owner, "here"), own(t, owner, "there")}
		owner.disconnect()
		for _, claim := range claims {
			require.ErrorIs(t, owner.Commit(t.Context(), store.CommitRequest{Claim: claim, Release: true}), errOffline)
		}
		owner.restore()
		acquire(t, owner, "here")
		time.Sleep(lease)
		acquire(t, other, "there")
		assert.True(t, get(t, other, "here").Owned)
	})
}

func TestFrozenOwnerThawsAfterDeletion(t *testing.T) {
	for _, reuses := range []int{0, 1, 3} {
		inBubble(t, func(t *testing.T, b *cdk.Bucket) {
			owner, heir := spawn(t, b), spawn(t, b)
			claim := own(t, owner, "run")
			write(t, owner, claim, 1)
			thaw := owner.freeze(func() error { return owner.Commit(t.Context(), checkpoint(claim, 2)) })
			time.Sleep(lease)
			heir.remove(t, claim)
			for range reuses {
				next := own(t, heir, "run")
				release(t, heir, next)
				heir.remove(t, next)
			}

			before := contents(t, b, "")
			require.ErrorIs(t, thaw(), store.ErrLost)
			assert.Equal(t, before, contents(t, b, ""))
			own(t, owner, "run")
			assert.Empty(t, recorded(t, owner, "run"))
		})
	}
}

func TestFrozenContenderThawsIntoFreedSlot(t *testing.T) {
	for name, contend := range map[string]func(*testing.T, *process, store.Claim) error{
		"Acquire": func(t *testing.T, p *process, _ store.Claim) error {
			_, err := p.Acquire(t.Context(), store.AcquireRequest{RunID: "run"})
			assert.ErrorIs(t, err, store.ErrOwned)
			return nil
		},
		"Delete": func(t *testing.T, p *process, claim store.Claim) error {
			removed, err := p.Delete(t.Context(), store.DeleteRequest{Runs: []store.Claim{claim}})
			assert.Empty(t, removed)
			return err
		},
		"Create": func(t *testing.T, p *process, _ store.Claim) error {
			_, created, err := p.Create(t.Context(), store.CreateRequest{ID: "run", Own: true})
			assert.False(t, created)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, b *cdk.Bucket) {
				slow, quick := spawn(t, b), spawn(t, b)
				var claim store.Claim
				if name != "Create" {
					claim = own(t, quick, "run")
					release(t, quick, claim)
				}
				thaw := slow.freeze(func() error { return contend(t, slow, claim) })

				_, _, err := quick.Create(t.Context(), store.CreateRequest{ID: "run"})
				require.NoError(t, err)
				run := acquire(t, quick, "run")
				release(t, quick, run.Claim())
				quick.remove(t, run.Claim())
				current := own(t, quick, "run")

				before := contents(t, b, "durable/runs/")
				require.NoError(t, thaw())
				assert.Equal(t, before, contents(t, b, "durable/runs/"))
				assert.Len(t, contents(t, b, "durable/index/"), 1)
				write(t, quick, current, 1)
			})
		})
	}
}

func TestDeleteKilledAtEveryRequest(t *testing.T) {
	outcomes := map[int]bool{}
	for budget, finished := int32(0), false; !finished; budget++ {
		inBubble(t, func(t *testing.T, b *cdk.Bucket) {
			owner, deleter, next := spawn(t, b), spawn(t, b), spawn(t, b)
			claim := own(t, owner, "secret")
			write(t, owner, claim, upTo(4)...)
			owner.disconnect()
			time.Sleep(lease)

			var sent atomic.Int32
			deleter.set(func(_ context.Context, _ runlog.Request, send func() error) error {
				if sent.Add(1) > budget {
					return errOffline
				}
				return send()
			})
			_, err := deleter.Delete(t.Context(), store.DeleteRequest{Runs: []store.Claim{claim}})
			finished = err == nil

			runs, err := next.Runs(t.Context(), store.RunsRequest{Limit: 10})
			require.NoError(t, err)
			if outcomes[len(runs)] = true; len(runs) == 1 {
				require.Equal(t, upTo(4), recorded(t, next, "secret"), "the run is whole")
				next.remove(t, claim)
			}
			left := contents(t, b, "")
			require.Len(t, left, 2, "a fence and a tombstone")
			require.NotContains(t, fmt.Sprint(left), "workflow")
			own(t, next, "secret")
			require.Empty(t, recorded(t, next, "secret"))
		})
	}
	assert.Len(t, outcomes, 2, "some kills left the run whole, and some gone")
}

func TestConcurrentCommitsShareObjectsAndResumeReadsInParallel(t *testing.T) {
	const latency = 50 * time.Millisecond
	slow := func(_ context.Context, _ runlog.Request, send func() error) error {
		time.Sleep(latency)
		return send()
	}
	inBubble(t, func(t *testing.T, b *cdk.Bucket) {
		owner := spawn(t, b)
		wide, long := own(t, owner, "wide"), own(t, owner, "long")
		owner.set(slow)
		before := len(contents(t, b, ""))
		var wg sync.WaitGroup
		for i := range 64 {
			wg.Go(func() {
				for j := range 10 {
					assert.NoError(t, owner.Commit(t.Context(), checkpoint(wide, 64*j+i+1)))
				}
			})
		}
		wg.Wait()
		assert.LessOrEqual(t, len(contents(t, b, ""))-before, 20, "objects for 640 checkpoints")
		assert.Equal(t, upTo(640), recorded(t, spawn(t, b), "wide"))

		write(t, owner, long, upTo(640)...)
		reader := spawn(t, b)
		reader.set(slow)
		started := time.Now()
		assert.Equal(t, upTo(640), recorded(t, reader, "long"))
		assert.LessOrEqual(t, time.Since(started), 25*latency, "virtual time to read 640 commits")
	})
}

func TestHoldGivesUpWhenWritesOutlastTheLease(t *testing.T) {
	inBubble(t, func(t *testing.T, b *cdk.Bucket) {
		owner := spawn(t, b)
		claim := own(t, owner, "run")
		owner.set(func(_ context.Context, _ runlog.Request, send func() error) error {
			time.Sleep(lease)
			return send()
		})
		time.Sleep(lease)
		assert.ErrorContains(t, owner.hold(claim), "set a longer Lease")
	})
}
