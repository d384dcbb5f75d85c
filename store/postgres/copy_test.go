package postgres_test

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/postgres"
	"github.com/durable/durable/store/sqlite"
)

func TestCopyFrom(t *testing.T) {
	t.Parallel()
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "jobs.db")
	openSource := func() *sqlite.Store {
		s, err := sqlite.Open(path, sqlite.SyncNormal())
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, s.Close()) })
		return s
	}
	program, src, dst := openSource(), openSource(), open(t, fresh(t))
	send := func(s sqltest.Store, id, key string) bool {
		duplicate, err := s.Send(ctx, store.SendRequest{RunID: id, Name: "n", Key: key, Payload: []byte(key), Keep: true, Now: sqltest.Now})
		require.NoError(t, err)
		return duplicate
	}

	require.NoError(t, program.SetQueue(ctx, store.SetQueueRequest{Name: "q", Limits: &store.Limits{Rate: 1, Per: time.Hour}}))
	sqltest.Fill(t, program, "queued", 150, func(_ int, req *store.CreateRequest) { req.Spec.Queue = "q" })
	sqltest.Await(t, program) // uses up the rate
	_, err := program.SetSchedule(ctx, store.SetScheduleRequest{Schedule: store.Schedule{Name: "nightly", Detail: []byte("{}")}})
	require.NoError(t, err)
	childID, big := strings.Repeat("\x00\xff", 1000), []byte(`"`+strings.Repeat("x", 2<<20)+`"`)
	parent, child := sqltest.Create(t, program, sqltest.Running("parent")), sqltest.Running(childID)
	child.Spec.Input, child.Spec.Parent = big, "parent"
	steps := sqltest.ManySteps(sqltest.Create(t, program, child), 1, 300)
	steps.Steps[7].Output = big
	require.NoError(t, program.Commit(ctx, steps))
	send(program, childID, "1")
	send(program, childID, "2")
	send(program, "unborn", "3")
	require.NoError(t, program.Commit(ctx, store.CommitRequest{
		Claim: parent, State: &store.State{Status: store.Waiting}, Release: true,
		Suspend: &store.Suspend{Awaits: []store.Await{{RunID: childID, Wakes: 2}}},
	}))
	require.NoError(t, sqltest.SmallRun(ctx, program, "taken"))
	rival := sqltest.Pending("taken")
	rival.Spec.Workflow = "other"
	sqltest.Create(t, dst, rival)

	_, err = dst.CopyFrom(ctx, src)
	require.ErrorIs(t, err, store.ErrOwned)
	require.NoError(t, program.Close())

	// A fault in the second batch of runs leaves the first, and no part of a run.
	sqltest.Exec(t, dst, "ALTER TABLE durable_steps ADD CONSTRAINT trap CHECK (seq < 200)")
	copied, err := dst.CopyFrom(ctx, src)
	require.ErrorContains(t, err, "trap")
	require.Equal(t, postgres.Copied{Runs: 100, Queues: 1}, copied)
	sqltest.Exec(t, dst, "ALTER TABLE durable_steps DROP CONSTRAINT trap")
	for _, want := range []postgres.Copied{
		{Runs: 52, Steps: 300, Signals: 3, Schedules: 1, Skipped: 100, Conflicts: 1},
		{Skipped: 152, Conflicts: 1},
	} {
		copied, err = dst.CopyFrom(ctx, src)
		require.NoError(t, err)
		require.Equal(t, want, copied)
	}

	for _, id := range []string{"parent", childID, "queued0000000", "queued0000149"} {
		want, got := sqltest.Get(t, src, id), sqltest.Get(t, dst, id)
		got.Cursor = want.Cursor
		require.Equal(t, want, got)
		require.Equal(t, sqltest.Steps(t, src, id), sqltest.Steps(t, dst, id))
	}
	require.Equal(t, "other", sqltest.Get(t, dst, "taken").Workflow)
	require.Empty(t, sqltest.Steps(t, dst, "taken"))
	require.True(t, send(dst, childID, "2") && send(dst, "unborn", "3"), "the keys came too")
	signals, err := dst.Signals(ctx, store.SignalsRequest{RunID: childID, Names: []string{"n"}})
	require.NoError(t, err)
	require.Equal(t, "1", string(signals[0].Payload))

	// The rate still holds the queue back, and the child's end wakes its parent.
	run := sqltest.Await(t, dst)
	require.Equal(t, childID, run.ID)
	require.NoError(t, dst.Commit(ctx, sqltest.Finish(run.Claim())))
	require.Equal(t, "parent", sqltest.Await(t, dst).ID)
	sqltest.Sound(t, dst)
}
