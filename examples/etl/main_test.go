package main

import (
	"errors"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/examples/internal/program"
)

func TestMain(m *testing.M) { program.Main(m, main) }

func query(t *testing.T, e *durable.Engine, q string) (text string) {
	t.Helper()
	db, err := e.DB()
	require.NoError(t, err)
	require.NoError(t, db.QueryRow(q).Scan(&text))
	return text
}

func TestAFailedNightGoesOnAtTheNextTick(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		fetched := map[string]int{}
		fetchSales = func(shop string, _ time.Time) ([]int, error) {
			if shop == "lisbon" && time.Now().UTC().Day() == 1 {
				return nil, errors.New("closed for the holiday")
			}
			mu.Lock()
			defer mu.Unlock()
			fetched[shop]++
			return []int{1, 2}, nil
		}
		engine := durabletest.Engine(t)
		require.NoError(t, migrate(t.Context(), engine))
		durabletest.Serve(t, engine, schedule("0 2 * * *", "UTC"))

		// A bubble's clock starts at midnight on 1 January.
		for _, want := range []string{
			"01 berlin, 01 oslo",
			"01 berlin, 01 oslo, 01 lisbon",
			"01 berlin, 01 oslo, 01 lisbon, 03 berlin, 03 lisbon, 03 oslo",
		} {
			time.Sleep(24 * time.Hour)
			assert.Equal(t, want, query(t, engine, "SELECT group_concat(strftime('%d', tick) || ' ' || shop, ', ') FROM sales"))
		}
		mu.Lock()
		defer mu.Unlock()
		assert.Equal(t, map[string]int{"berlin": 2, "lisbon": 2, "oslo": 2}, fetched)
	})
}

func TestCrashEverywhere(t *testing.T) {
	fetchSales = func(shop string, _ time.Time) ([]int, error) { return []int{100, len(shop)}, nil }
	n, err := durabletest.CrashEverywhere(t, nightly, []string{"berlin", "oslo"},
		durabletest.Setup(func(t *testing.T, e *durable.Engine) { require.NoError(t, migrate(t.Context(), e)) }),
		durabletest.Verify(func(t *testing.T, e *durable.Engine, _ durable.Run) {
			require.Equal(t, "berlin 106,oslo 104", query(t, e, "SELECT group_concat(shop || ' ' || cents) FROM sales"))
		}))
	require.NoError(t, err)
	assert.Equal(t, 2, n)
}

func TestAKilledNightGoesOnAtOnce(t *testing.T) {
	home := t.TempDir()
	program.Start(t, home, "-schedule", "@every 1s").Await("fetching lisbon").Kill()
	// Under this schedule no tick comes, so only the killed run can complete.
	out := program.Start(t, home, "-schedule", "0 0 29 2 *").Await("completed").Kill()
	assert.NotContains(t, out, "fetching berlin")

	engine, err := durable.Open(filepath.Join(home, "etl.db"))
	require.NoError(t, err)
	defer engine.Close()
	assert.Equal(t, "berlin,lisbon,oslo", query(t, engine, "SELECT group_concat(shop) FROM sales"))
}

func TestABadScheduleIsRefused(t *testing.T) {
	assert.Contains(t, program.Fail(t, t.TempDir(), "-schedule", "nightly"), "want five fields")
}
