package model_test

import (
	"flag"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/model"
	"github.com/durable/durable/internal/testkit/pgtest"
	"github.com/durable/durable/store/postgres"
	"github.com/durable/durable/store/sqlite"
)

var (
	first    = flag.Uint64("seed", 1, "the first seed")
	seeds    = flag.Uint64("seeds", 300, "how many seeds to try on SQLite")
	pgSeeds  = flag.Uint64("pgseeds", 10, "how many seeds to try on PostgreSQL")
	reported = flag.Int("report", 3, "how many failures to shrink and show")
)

// trier tries one case.
type trier func(model.Case) model.Verdict

func play(t *testing.T, site model.Site, c model.Case) model.Verdict {
	v, err := model.Play(t.Context(), site, c)
	if err != nil {
		v.Wrong = append(v.Wrong, err.Error())
	}
	return v
}

// onSQLite tries cases on a file, in virtual time. In one seed of ten, each process opens it anew.
func onSQLite(t *testing.T, use func(*testing.T, trier)) {
	path := filepath.Join(t.TempDir(), "model.db")
	open := func() (model.Store, error) { return sqlite.Open(path, sqlite.SyncNormal()) }
	synctest.Test(t, func(t *testing.T) {
		s, err := open()
		require.NoError(t, err)
		defer s.Close()
		shared := &commons{Store: s, changed: make(chan struct{})}
		use(t, func(c model.Case) model.Verdict {
			site := model.Site{Open: shared.open, Tick: time.Second, Patience: time.Hour}
			if c.Seed%20 < 2 {
				site.Open = open
			}
			return play(t, site, c)
		})
	})
}

// tally sums up the trials of one test.
type tally struct {
	mu             sync.Mutex
	wrong, blocked []uint64
	met            map[string]int
}

// add counts a verdict, and reports whether it is a failure that is to be shown.
func (y *tally) add(seed uint64, v *model.Verdict) bool {
	y.mu.Lock()
	defer y.mu.Unlock()
	for what, n := range v.Met {
		y.met[what] += n
	}
	if len(v.Wrong) > 0 {
		y.wrong = append(y.wrong, seed)
	} else if v.Blocked != "" {
		y.blocked = append(y.blocked, seed)
	}
	return !v.OK() && len(y.wrong)+len(y.blocked) <= *reported
}

func trySeeds(t *testing.T, count uint64, realTime bool, on func(*testing.T, func(*testing.T, trier))) map[string]int {
	const workers, batch = 2, 500
	y := &tally{met: map[string]int{}}
	t.Run("seeds", func(t *testing.T) {
		for worker := range uint64(workers) {
			t.Run(fmt.Sprint(worker), func(t *testing.T) {
				t.Parallel()
				for seed := *first + worker; seed < *first+count; {
					on(t, func(t *testing.T, try trier) {
						for end := min(seed+batch, *first+count); seed < end; seed += workers {
							c := model.Generate(seed, realTime)
							if v := try(c); y.add(seed, &v) {
								show(c, v, try)
							}
						}
					})
				}
			})
		}
	})
	for _, what := range slices.Sorted(maps.Keys(y.met)) {
		t.Logf("%7d %s", y.met[what], what)
	}
	assert.Empty(t, y.wrong, "%d of %d seeds have a wrong result", len(y.wrong), count)
	assert.Empty(t, y.blocked, "%d of %d seeds block needlessly", len(y.blocked), count)
	return y.met
}

// show shrinks a failure and prints it. Goroutines may take turns differently each time, so a case gets several tries.
func show(c model.Case, v model.Verdict, try trier) {
	c = model.Shrink(c, func(smaller model.Case) bool {
		for range 3 {
			if got := try(smaller); !got.OK() {
				v = got
				return true
			}
		}
		return false
	})
	const most = 150
	if len(v.Log) > most {
		v.Log = append(v.Log[:most], "...")
	}
	fmt.Printf("try it again with -seed %d -seeds 1\n%v%s\n%s%s\n\n", c.Seed, c, strings.Join(v.Log, "\n"), strings.Join(v.Wrong, "\n"), v.Blocked)
}

func TestRandomPrograms(t *testing.T) {
	met := trySeeds(t, *seeds, false, onSQLite)
	if *seeds >= 300 {
		for _, what := range strings.Fields("crash lose interrupt cancel timeout prune edit retry rewind hit completed failed cancelled compensated") {
			assert.Positive(t, met[what], "no seed got to %s", what)
		}
	}
}

// These seeds are past the first few hundred, and each found a fault in the engine.
func TestSeedsThatFoundFaults(t *testing.T) {
	onSQLite(t, func(t *testing.T, try trier) {
		for _, seed := range []uint64{18002, 36598, 48463, 67384, 91250, 92305} {
			v := try(model.Generate(seed, false))
			assert.True(t, v.OK(), "seed %d: %v %s", seed, v.Wrong, v.Blocked)
		}
	})
}

func TestRandomProgramsOnPostgreSQL(t *testing.T) {
	server := pgtest.Start(t)
	trySeeds(t, *pgSeeds, true, func(t *testing.T, use func(*testing.T, trier)) {
		url := server.NewDatabase(t)
		open := func() (model.Store, error) { return postgres.Open(t.Context(), url) }
		use(t, func(c model.Case) model.Verdict {
			return play(t, model.Site{Open: open, Tick: 2 * time.Millisecond, Patience: time.Minute}, c)
		})
	})
}
