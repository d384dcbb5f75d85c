package storetest_test

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

// faults names each way in which a broken store can be wrong, and the case that
// must catch it.
var faults = map[string]string{
	"cuts long IDs":           "Store/OddIDs",
	"rewrites JSON":           "Store/CreateKeepsEveryField",
	"keeps milliseconds":      "Store/Times",
	"always says created":     "Store/CreateRace",
	"admits a second owner":   "Store/AcquireRace",
	"ignores the epoch":       "Store/StaleClaimIsFenced",
	"drops after inserting":   "Store/DropsComeBeforeSteps",
	"ignores MaxOutput":       "Store/StepsMaxOutput",
	"filters after the limit": "Store/RunsFilters",
	"outlives Close":          "Store/CloseIsDeath",
	"deletes any epoch":       "Store/DeletePassesOver",
	"mangles keys":            "Signaler/Deduplication",
	"uses its own clock":      "Dispatcher/TakesWhatIsDue",
	"has no Next":             "Dispatcher/Next",
	"has no rate limit":       "Dispatcher/Rate",
	"has no limit per key":    "Dispatcher/LimitsUnderRace",
	"gives nothing back":      "Limiter/Spending",
	"clears every task":       "Cacher/CountAndClear",
	"meets no rival":          "BulkCreator/CreateAll",
	"forgets awaits":          "Suspend/Circles",
	"loses a wake":            "Suspend/MissedSignal",
	"ignores versions":        "Scheduler/Versions",
	"never notices":           "Watcher/SeesEarlierChanges",
	"always holds":            "Leaser/Hold",
	"commits twice":           "Transactor/RollsBack",
	"sweeps everything":       "Maintainer/Sweep",
	"reports damage":          "Store/OneOwner",
}

// broken is SQLite with one fault, or none.
type broken struct {
	*sqlite.Store
	fault string
}

func (b broken) stored(ctx context.Context, id string) store.Run {
	runs, _ := b.Store.Runs(ctx, store.RunsRequest{IDs: []string{id}, Limit: 1})
	return append(runs, store.Run{})[0]
}

func (b broken) Create(ctx context.Context, req store.CreateRequest) (store.Run, bool, error) {
	switch b.fault {
	case "cuts long IDs":
		req.ID = req.ID[:min(len(req.ID), 2000)]
	case "rewrites JSON":
		var compact bytes.Buffer
		_ = json.Compact(&compact, req.Spec.Input)
		req.Spec.Input = compact.Bytes()
	}
	run, created, err := b.Store.Create(ctx, req)
	return run, created || b.fault == "always says created", err
}

func (b broken) Acquire(ctx context.Context, req store.AcquireRequest) (store.Run, error) {
	run, err := b.Store.Acquire(ctx, req)
	if b.fault == "admits a second owner" && errors.Is(err, store.ErrOwned) {
		return b.stored(ctx, req.RunID), nil
	}
	return run, err
}

func (b broken) Commit(ctx context.Context, req store.CommitRequest) error {
	switch {
	case b.fault == "ignores the epoch":
		req.Claim.Epoch = b.stored(ctx, req.Claim.RunID).Epoch
	case b.fault == "keeps milliseconds" && req.State != nil:
		req.State.Due = req.State.Due.Truncate(time.Millisecond)
	case b.fault == "drops after inserting":
		req.Steps = slices.DeleteFunc(slices.Clone(req.Steps), func(s store.Step) bool { return slices.Contains(req.Drop, s.Seq) })
	case b.fault == "forgets awaits" && req.Suspend != nil:
		req.Suspend.Awaits = nil
	case b.fault == "loses a wake" && req.Suspend != nil:
		req.Suspend.Wakes = b.stored(ctx, req.Claim.RunID).Wakes
	}
	return b.Store.Commit(ctx, req)
}

func (b broken) Steps(ctx context.Context, req store.StepsRequest) ([]store.Step, error) {
	if b.fault == "ignores MaxOutput" {
		req.MaxOutput = 1 << 30
	}
	return b.Store.Steps(ctx, req)
}

func (b broken) Runs(ctx context.Context, req store.RunsRequest) ([]store.Run, error) {
	if b.fault != "filters after the limit" {
		return b.Store.Runs(ctx, req)
	}
	loose := req
	loose.Statuses = nil
	runs, err := b.Store.Runs(ctx, loose)
	return slices.DeleteFunc(runs, func(r store.Run) bool { return !req.Match(&r) }), err
}

func (b broken) Delete(ctx context.Context, req store.DeleteRequest) ([]string, error) {
	if b.fault == "deletes any epoch" {
		for i, c := range req.Runs {
			req.Runs[i].Epoch = b.stored(ctx, c.RunID).Epoch
		}
	}
	return b.Store.Delete(ctx, req)
}

func (b broken) Close() error {
	if b.fault == "outlives Close" {
		return nil
	}
	return b.Store.Close()
}

func (b broken) Send(ctx context.Context, req store.SendRequest) (bool, error) {
	if b.fault == "mangles keys" {
		req.Key = strings.ToValidUTF8(req.Key, "?")
	}
	return b.Store.Send(ctx, req)
}

func (b broken) Take(ctx context.Context, req store.TakeRequest) (store.Taken, error) {
	if b.fault == "uses its own clock" {
		req.Now = time.Now()
	}
	taken, err := b.Store.Take(ctx, req)
	if b.fault == "has no Next" {
		taken.Next = time.Time{}
	}
	return taken, err
}

func (b broken) SetQueue(ctx context.Context, req store.SetQueueRequest) error {
	switch b.fault {
	case "has no rate limit":
		req.Limits.Rate = 0
	case "has no limit per key":
		req.Limits.PerKey = 0
	}
	return b.Store.SetQueue(ctx, req)
}

func (b broken) Share(ctx context.Context, req store.ShareRequest) error {
	if b.fault == "gives nothing back" {
		req.Unspent = nil
	}
	return b.Store.Share(ctx, req)
}

func (b broken) ClearCache(ctx context.Context, req store.ClearCacheRequest) (int, error) {
	if b.fault == "clears every task" {
		req.Task = ""
	}
	return b.Store.ClearCache(ctx, req)
}

func (b broken) CreateAll(ctx context.Context, req store.CreateAllRequest) ([]*store.Run, error) {
	rivals, err := b.Store.CreateAll(ctx, req)
	if b.fault == "meets no rival" {
		clear(rivals)
	}
	return rivals, err
}

func (b broken) SetSchedule(ctx context.Context, req store.SetScheduleRequest) (bool, error) {
	if b.fault == "ignores versions" {
		stored, _ := b.Schedules(ctx, store.SchedulesRequest{Name: req.Schedule.Name})
		req.Schedule.Version = append(stored, store.Schedule{})[0].Version
	}
	return b.Store.SetSchedule(ctx, req)
}

func (b broken) Watch(ctx context.Context, req store.WatchRequest) error {
	if b.fault == "never notices" {
		<-ctx.Done()
		return ctx.Err()
	}
	return b.Store.Watch(ctx, req)
}

func (b broken) Hold(ctx context.Context, req store.HoldRequest) error {
	if b.fault == "always holds" {
		return nil
	}
	return b.Store.Commit(ctx, store.CommitRequest{Claim: req.Claim})
}

func (b broken) Transact(ctx context.Context, req store.TransactRequest) error {
	if b.fault != "commits twice" {
		return b.Store.Transact(ctx, req)
	}
	commit, err := func() (commit store.CommitRequest, err error) {
		var tx *sql.Tx
		if tx, err = b.DB().BeginTx(ctx, nil); err != nil {
			return commit, err
		}
		defer func() { _ = tx.Rollback() }()
		if commit, err = req.Do(tx); err != nil {
			return commit, err
		}
		return commit, tx.Commit()
	}()
	if err != nil {
		return err
	}
	return b.Store.Commit(ctx, commit)
}

func (b broken) Sweep(ctx context.Context, req store.SweepRequest) error {
	if b.fault == "sweeps everything" {
		req.SentBefore = req.SentBefore.AddDate(1, 0, 0)
	}
	return b.Store.Sweep(ctx, req)
}

func (b broken) Check(ctx context.Context, req store.CheckRequest) ([]string, error) {
	if b.fault == "reports damage" {
		return []string{"a step has no run"}, nil
	}
	return b.Store.Check(ctx, req)
}
