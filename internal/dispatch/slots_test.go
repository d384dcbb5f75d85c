package dispatch

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRunsThatWaitedGetSlotsInOrderAndBeforeNewOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		announced := 0
		all, order := &slots{freed: func() { announced++ }}, make(chan int, 3)
		impatient, giveUp := context.WithCancel(t.Context())
		for i, ctx := range []context.Context{t.Context(), impatient, t.Context()} {
			go func() {
				if (&slot{slots: all}).Enter(ctx) == nil {
					order <- i
				}
			}()
			synctest.Wait()
		}
		giveUp()
		synctest.Wait()
		for _, want := range []int{0, 2} {
			all.release(1, true)
			assert.Equal(t, want, <-order)
			assert.Zero(t, all.reserve(1))
		}
		all.release(1, true)
		assert.Equal(t, 1, all.reserve(5))
		assert.Equal(t, 1, announced)
	})
}

func TestSlotIsHeldOnceHoweverOftenItIsEnteredOrLeft(t *testing.T) {
	all := &slots{free: 3, freed: func() {}}
	mine := &slot{slots: all, left: func() {}}
	require.NoError(t, mine.Enter(t.Context()))
	require.NoError(t, mine.Enter(t.Context()))
	assert.Equal(t, 2, all.free)
	mine.Leave()
	mine.Leave()
	assert.Equal(t, 3, all.free)
}

func TestOnlyALastChanceKeepsOtherSuspectsWaitingForEver(t *testing.T) {
	now := time.Now()
	for crashes, want := range map[int]bool{suspectAt: false, suspectAt + 1: false, blockAt - 1: true} {
		var p probation
		end := p.begin(now, crashes)
		_, busy := p.busy(now.Add(time.Hour))
		assert.Equal(t, want, busy, crashes)
		end()
		_, busy = p.busy(now)
		assert.False(t, busy)
	}
}
