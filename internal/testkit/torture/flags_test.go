package torture

import (
	"flag"
	"hash/fnv"
	"math/rand/v2"
	"testing"
	"time"
)

var (
	long = flag.Bool("long", false, "run the long form")
	seed = flag.Uint64("seed", 1, "the seed of the jobs and the faults")
)

// patience is how long anything may go without progress before it counts as a hang.
const patience = 2 * time.Minute

// scale picks the size for the form that is running.
func scale[T any](short, full T) T {
	if *long {
		return full
	}
	return short
}

// random returns a generator that depends on the seed and the test's name alone.
func random(t *testing.T) *rand.Rand {
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the same jobs and faults again: -run '%s' -seed %d -long=%t", t.Name(), *seed, *long)
		}
	})
	name := fnv.New64a()
	_, _ = name.Write([]byte(t.Name()))
	return rand.New(rand.NewPCG(*seed, name.Sum64()))
}

// sample returns up to limit of the numbers from 1 to n, one from each of as
// many equal stretches.
func sample(rng *rand.Rand, n, limit int) []int {
	picks := make([]int, min(n, limit))
	for i := range picks {
		from, to := i*n/len(picks), (i+1)*n/len(picks)
		picks[i] = 1 + from + rng.IntN(to-from)
	}
	return picks
}
