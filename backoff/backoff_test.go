package backoff_test

import (
	"math"
	"math/big"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	cenkalti "github.com/cenkalti/backoff/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/backoff"
)

const (
	s       = time.Second
	longest = time.Duration(math.MaxInt64)
)

func TestDelays(t *testing.T) {
	type delays = map[int]time.Duration
	slow := func() *cenkalti.ExponentialBackOff {
		return cenkalti.NewExponentialBackOff(cenkalti.WithInitialInterval(time.Hour), cenkalti.WithMultiplier(2),
			cenkalti.WithMaxInterval(3*time.Hour), cenkalti.WithRandomizationFactor(0))
	}
	twice := func() cenkalti.BackOff { return cenkalti.WithMaxRetries(cenkalti.NewConstantBackOff(s), 2) }
	for name, c := range map[string]struct {
		strategy backoff.Strategy
		want     delays
	}{
		"exponential":              {backoff.Exponential(2*s, 60*s), delays{math.MinInt: 2 * s, 0: 2 * s, 1: 2 * s, 5: 32 * s, 6: 60 * s, math.MaxInt: 60 * s}},
		"exponential, no limit":    {backoff.Exponential(s, 0), delays{11: 1024 * s, 64: longest, math.MaxInt: longest}},
		"exponential, low limit":   {backoff.Exponential(9*s, s), delays{1: s, 2: s}},
		"exponential from nothing": {backoff.Exponential(-1, s), delays{1: 0, 99: 0}},
		"linear":                   {backoff.Linear(2*s, 3*s), delays{0: 2 * s, 2: 5 * s, 3: 8 * s}},
		"linear, overflowing":      {backoff.Linear(s, time.Hour), delays{math.MaxInt: longest}},
		"linear, shrinking":        {backoff.Linear(5*s, -2*s), delays{3: s, 4: 0, math.MaxInt: 0}},
		"constant":                 {backoff.Constant(s), delays{1: s, math.MaxInt: s}},
		"negative is not Stop":     {backoff.Constant(-1), delays{1: 0}},
		"nil function":             {backoff.Func(nil), delays{1: 0}},
		"jitter of nil":            {backoff.Jitter(nil, 1), delays{1: 0}},
		"jitter by NaN":            {backoff.Jitter(backoff.Constant(s), math.NaN()), delays{1: s}},
		"jitter by a negative":     {backoff.Jitter(backoff.Constant(s), -1), delays{1: s}},
		"jitter keeps Stop":        {backoff.Jitter(backoff.From(twice), 1), delays{3: backoff.Stop}},
		"adapter, no time limit":   {backoff.From(slow), delays{0: time.Hour, 2: 2 * time.Hour, math.MaxInt: 3 * time.Hour}},
		"adapter stops":            {backoff.From(twice), delays{1: s, 2: s, 3: backoff.Stop, math.MaxInt: backoff.Stop}},
		"adapter of nil":           {backoff.From[cenkalti.BackOff](nil), delays{1: 0}},
		"adapter making nil":       {backoff.From(func() cenkalti.BackOff { return nil }), delays{1: 0}},
		"adapter without a clock": {backoff.From(func() cenkalti.BackOff {
			return &cenkalti.ExponentialBackOff{InitialInterval: s, Multiplier: 2, MaxInterval: 9 * s}
		}), delays{3: 4 * s}},
	} {
		t.Run(name, func(t *testing.T) {
			var wg sync.WaitGroup
			for attempt, want := range c.want {
				wg.Go(func() { assert.Equal(t, want, c.strategy.Delay(attempt), "attempt %d", attempt) })
			}
			wg.Wait()
		})
	}
}

func TestDelaysMatchExactArithmetic(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	clamp := func(n *big.Int, limit int64) time.Duration {
		if n.Cmp(big.NewInt(limit)) > 0 {
			return time.Duration(limit)
		}
		if n.Sign() < 0 {
			return 0
		}
		return time.Duration(n.Int64())
	}
	for range 20_000 {
		first, step, limit := r.Int64()>>r.IntN(63), int64(r.Uint64())>>r.IntN(64), r.Int64()>>r.IntN(63)|1
		n := r.IntN(70)
		want := clamp(new(big.Int).Lsh(big.NewInt(first), uint(n)), limit)
		require.Equal(t, want, backoff.Exponential(time.Duration(first), time.Duration(limit)).Delay(n+1))

		n = r.IntN(math.MaxInt32) >> r.IntN(32)
		sum := new(big.Int).Mul(big.NewInt(step), big.NewInt(int64(n)))
		want = clamp(sum.Add(sum, big.NewInt(first)), math.MaxInt64)
		require.Equal(t, want, backoff.Linear(time.Duration(first), time.Duration(step)).Delay(n+1))
	}
}

func TestJitterFillsItsRange(t *testing.T) {
	low, high := longest, time.Duration(0)
	for range 2000 {
		d := backoff.Jitter(backoff.Constant(8*s), 0.25).Delay(1)
		low, high = min(low, d), max(high, d)
		require.GreaterOrEqual(t, backoff.Jitter(backoff.Constant(longest), 7).Delay(1), time.Duration(0))
	}
	assert.True(t, 6*s <= low && low < 7*s, low)
	assert.True(t, 9*s < high && high <= 10*s, high)
}

func TestDelayDoesNotAllocate(t *testing.T) {
	strategy := backoff.Jitter(backoff.Exponential(s, time.Minute), 0.5)
	assert.Zero(t, testing.AllocsPerRun(100, func() { strategy.Delay(5) }))
}
