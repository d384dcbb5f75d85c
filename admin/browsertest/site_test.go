package browsertest

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/admin"
)

// site is a shop with a night's history, and its dashboard on a loopback port.
type site struct {
	*shop
	engine *durable.Engine
	// url ends with a slash.
	url string
	// failed is the ID of last night's billing.
	failed string
}

// history is the database that every site starts from.
var history struct {
	sync.Once
	file []byte
}

func newSite(t *testing.T, opts ...admin.Option) *site {
	t.Helper()
	now := time.Now()
	history.Do(func() { history.file = liveThroughTheNight(t, now) })
	require.NotEmpty(t, history.file)
	path := filepath.Join(t.TempDir(), "shop.db")
	require.NoError(t, os.WriteFile(path, history.file, 0o600))

	s := &site{shop: newShop()}
	var err error
	s.engine, err = durable.Open(path, durable.Logger(nil))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.engine.Close()) })
	for run, err := range s.engine.Runs(t.Context(), durable.Filter{Workflow: "nightly-billing", Limit: 1}) {
		require.NoError(t, err)
		s.failed = run.ID
	}

	mux := http.NewServeMux()
	mux.Handle("/ops/jobs/", admin.Handler(s.engine, append(opts, admin.Workflows(s.workflows()...))...))
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	s.url = server.URL + "/ops/jobs/"
	// A scrape waits for the first count, which on a busy machine a page would not.
	fetch(t, newRequest(t, "GET", s.url+"metrics", ""))
	return s
}

// liveThroughTheNight runs the shop on a fake clock up to now, and returns its database.
func liveThroughTheNight(t *testing.T, now time.Time) []byte {
	path := filepath.Join(t.TempDir(), "history.db")
	synctest.Test(t, func(t *testing.T) {
		ctx, s := t.Context(), newShop()
		ago := func(d time.Duration) { time.Sleep(time.Until(now.Add(-d))) }
		ago(30 * time.Hour)
		s.pace.Store(1)
		open := func() *durable.Engine {
			e, err := durable.Open(path, durable.Logger(nil))
			require.NoError(t, err)
			return e
		}
		tonight := func() billingInput {
			return billingInput{Date: time.Now().UTC().Format(time.DateOnly), Regions: []string{"eu-west", "us-east", "ap-southeast"}, Currency: "EUR"}
		}

		e := open()
		s.mended.Store(true)
		_, err := s.billing.Run(ctx, e, tonight())
		require.NoError(t, err)
		s.mended.Store(false)
		require.NoError(t, e.Drain(ctx, s.statement.Schedule("0 * * * *", order{}, durable.ScheduleName("hourly-digest"))))
		require.NoError(t, e.Close())

		// The runs below are meant to fail, or else have outcomes that the tests check.
		ago(6 * time.Hour)
		e = open()
		_, _ = s.billing.Run(ctx, e, tonight())
		_, _ = s.resize.Run(ctx, e, 14, durable.RunID("uploads/2291/photos"))
		_, _ = s.trip.Run(ctx, e, order{Number: 71, Cents: 5900})
		_, _ = s.trip.Run(ctx, e, order{Number: 72, Cents: 3400})
		_, _ = durable.NewWorkflow("reindex", func(context.Context, int) (int, error) {
			panic("assignment to entry in nil map")
		}).Run(ctx, e, 0, durable.RunID("reindex-products"))
		require.NoError(t, e.Close())

		ago(20 * time.Minute)
		e = open()
		for n := 1041; n <= 1098; n++ {
			_, _ = s.order.Run(ctx, e, order{Number: n, Cents: n * 7})
		}
		_, _ = s.payout.Run(ctx, e, order{Number: 883, Cents: 1_250_000})
		for _, n := range []int{1047, 1052} {
			_, err = s.refund.Start(ctx, e, order{Number: n, Cents: n * 23})
			require.NoError(t, err)
		}
		_, err = s.shipment.Start(ctx, e, order{Number: 1098})
		require.NoError(t, err)
		require.NoError(t, e.Drain(ctx, s.refund, s.shipment,
			s.billing.Schedule("30 2 1 * *", tonight(), durable.ScheduleName("monthly-close"), durable.TimeZone("Europe/Amsterdam"))))
		for n := range 3 {
			_, err = s.statement.Start(ctx, e, order{Number: 501 + n})
			require.NoError(t, err)
		}
		require.NoError(t, e.PauseQueue(ctx, "emails"))
		require.NoError(t, e.Close())
	})
	file, err := os.ReadFile(path)
	require.NoError(t, err)
	return file
}

// importPhotos starts a run that stays running, with some of its photos done.
func (s *site) importPhotos(t *testing.T, id string, done, total int) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { _, _ = s.catalogue.Run(ctx, s.engine, total, durable.RunID(id)) })
	t.Cleanup(func() { cancel(); running.Wait() })
	for range done {
		s.photos <- struct{}{}
	}
}

// drain mends the outages and executes what is due.
func (s *site) drain(t *testing.T) {
	t.Helper()
	s.mended.Store(true)
	require.NoError(t, s.engine.Drain(t.Context(), s.billing, s.order, s.refund, s.payout, s.shipment, s.trip, s.resize))
}

func (s *site) run(t *testing.T, id string) durable.Run {
	t.Helper()
	run, err := s.engine.Get(t.Context(), id)
	require.NoError(t, err)
	return run
}
