//go:build unix

package admin_test

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/admin"
	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

var millionFile = flag.String("million", "", "keep the benchmark's database in this `file`, and reuse it")

const million = 1_000_000

// fill makes a million runs of 20 workflows, of which one in 100 has failed and one
// in 100 is pending, and the run "long", which failed after a million steps.
func fill(b *testing.B, path string) {
	s, err := sqlite.Open(path, sqlite.SyncNormal())
	require.NoError(b, err)
	e, err := durable.New(s, durable.Logger(nil))
	require.NoError(b, err)
	defer e.Close()
	began := time.Now().Add(-million * time.Second)
	sqltest.Fill(b, s, "order-", million, func(i int, req *store.CreateRequest) {
		at := began.Add(time.Duration(i) * time.Second)
		req.Spec.Workflow, req.Spec.Created, req.State.Due = fmt.Sprint("workflow-", i%20), at, at
		switch i % 101 {
		case 0:
		case 1:
			req.State = store.State{Status: store.Failed, Finished: at.Add(time.Second)}
		default:
			req.State = store.State{Status: store.Completed, Finished: at.Add(time.Second), Output: []byte("1")}
		}
	})
	item := durable.NewTask("item", func(_ context.Context, n int) (int, error) {
		if n == million-1 {
			return 0, durable.Permanent(errOutage)
		}
		return n, nil
	})
	_, err = durable.NewWorkflow("long", func(ctx context.Context, _ int) (int, error) {
		return 0, item.MapSeq(ctx, func(yield func(string, int) bool) {
			for n := 0; n < million && yield(fmt.Sprint(n), n); n++ {
			}
		}, nil, durable.Concurrency(256))
	}).Run(b.Context(), e, 0, durable.RunID("long"))
	require.ErrorContains(b, err, errOutage.Error())
}

func BenchmarkMillion(b *testing.B) {
	path := *millionFile
	if path == "" {
		path = filepath.Join(b.TempDir(), "million.db")
	}
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		fill(b, path)
	}
	e, err := durable.Open(path)
	require.NoError(b, err)
	defer e.Close()
	c := client{b, admin.Handler(e)}

	var middle struct{ Next string }
	halfway := time.Now().Add(-million / 2 * time.Second).UTC().Format(time.RFC3339)
	require.NoError(b, json.Unmarshal([]byte(c.page("/api/v1/runs?until="+halfway)), &middle))
	require.Contains(b, c.page("/api/v1/stats"), "workflow-19")

	for _, page := range []struct{ name, path, shows string }{
		{"runs", "/", "order-0999999"},
		{"runs-halfway", "/?after=" + middle.Next, "order-0"},
		{"runs-filtered", "/?status=failed&workflow=workflow-7", "order-0"},
		{"search-rare", "/?prefix=order-000012", "order-0000123"},
		{"search-common-and-old", "/?prefix=order-00", "order-0099999"},
		{"failed", "/failed", "long"},
		{"queues", "/queues", "Runs on no queue"},
		{"long-run", "/run?id=long", errOutage.Error()},
		{"long-run-halfway", "/run?id=long&after=500000", "item/500"},
		{"long-run-failed-steps", "/run?id=long&status=failed", "item/999999"},
		{"metrics", "/metrics", "durable_runs"},
	} {
		b.Run(page.name, func(b *testing.B) {
			c := client{b, c.handler}
			require.Contains(b, c.page(page.path), page.shows)
			measure(b, func() { require.Equal(b, http.StatusOK, c.send("GET", page.path, "").Code) })
		})
	}
	b.Run("count-all", func(b *testing.B) {
		measure(b, func() {
			_, err := e.Stats(b.Context(), durable.StatsFilter{})
			require.NoError(b, err)
		})
	})
}

// measure reports processor time too, which other programs on the machine hardly
// change. It includes the counting that goes on in the background.
func measure(b *testing.B, op func()) {
	used := func() time.Duration {
		var usage syscall.Rusage
		require.NoError(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	before := used()
	for b.Loop() {
		op()
	}
	b.ReportMetric((used()-before).Seconds()*1000/float64(b.N), "cpu-ms/op")
}
