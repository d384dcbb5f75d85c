// Package storetest checks that a store keeps the contract of package store.
//
// Call [Run] from a test of your own. It checks [store.Store], and each optional
// interface that the store has. The cases for the others are skipped.
//
// The suite cannot cut the power or freeze a process. That a write is durable
// when it returns, and that a lease which lapses is fenced, are left to the
// store's own tests.
package storetest

import (
	"slices"
	"testing"
	"time"

	"github.com/durable/durable/store"
)

// Opener opens a Store. Each call opens the same storage again, as another
// process would. The suite closes what it opens.
type Opener func() (store.Store, error)

// Option changes how [Run] treats a store.
type Option func(*config)

type config struct {
	singleOpen bool
	patience   time.Duration
}

// SingleOpen is for storage that only one Store can ever open, such as SQLite's
// ":memory:". Each Opener is called once, and the cases that need a second
// Store are skipped.
func SingleOpen() Option { return func(c *config) { c.singleOpen = true } }

// Patience bounds the wait for what the contract lets a store notice late: that
// the owner of a [store.Leaser]'s run is gone, that a release which failed has
// taken effect, and that a [store.Watcher] has news. The default is 30 seconds,
// and a store that notices sooner is not kept waiting.
func Patience(d time.Duration) Option { return func(c *config) { c.patience = d } }

// Run runs the suite as subtests of t, one after another. It calls fresh once in
// each, to make empty storage that lasts until that subtest's clean-up.
func Run(t *testing.T, fresh func(t *testing.T) Opener, opts ...Option) {
	t.Helper()
	cfg := config{patience: 30 * time.Second}
	for _, opt := range opts {
		opt(&cfg)
	}
	for _, group := range []struct {
		name  string
		cases []testCase
	}{
		{"Store", slices.Concat(recordCases, stepCases, decisionCases, listCases, ownerCases, deleteCases)},
		{"Signaler", signalCases},
		{"Dispatcher", slices.Concat(takeCases, queueCases)},
		{"Limiter", shareCases},
		{"Cacher", cacheCases},
		{"BulkCreator", bulkCases},
		{"TxCreator", txCreateCases},
		{"Suspend", wakeCases},
		{"Scheduler", scheduleCases},
		{"Watcher", watchCases},
		{"Tracker", trackerCases},
		{"Syncer", syncCases},
		{"Leaser", leaseCases},
		{"Transactor", transactCases},
		{"Maintainer", maintainCases},
	} {
		t.Run(group.name, func(t *testing.T) {
			for _, c := range group.cases {
				t.Run(c.name, func(t *testing.T) {
					s := (&rig{T: t, config: cfg, opener: fresh(t)}).open()
					c.run(s)
					s.checkUndamaged()
				})
			}
		})
	}
}

type testCase struct {
	name string
	run  func(s *subject)
}
