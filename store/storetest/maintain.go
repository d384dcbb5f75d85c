package storetest

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

// Check has no case of its own: it ends every case.
var maintainCases = []testCase{
	{"Count", countRuns},
	{"CountAbandoned", countAbandoned},
	{"Backup", backup},
	{"Sweep", sweep},
}

// supported skips the case if the method does not apply to the store.
func (s *subject) supported(err error) {
	s.Helper()
	if errors.Is(err, errors.ErrUnsupported) {
		s.Skip(err)
	}
	require.NoError(s, err)
}

func (s *subject) count(req store.CountRequest) []store.Count {
	s.Helper()
	counts, err := need[store.Maintainer](s).Count(s.ctx, req)
	s.supported(err)
	return project(counts, func(c store.Count) store.Count {
		c.OldestDue = c.OldestDue.UTC()
		return c
	})
}

func countRuns(s *subject) {
	require.Empty(s, s.count(store.CountRequest{Now: now}))
	s.create("due", on("q"), due(now))
	s.create("overdue", on("q"), due(start))
	s.create("later", on("q"), due(alarm))
	s.create("endless", status(store.Waiting), due(time.Time{}))
	s.own("owned", status(store.Waiting), due(start))
	s.create("blocked", status(store.Blocked))
	s.enqueue("done", 2, finished(store.Completed, now))
	s.own("running", of("Mail"), on("z"))
	s.discard(s.create("deleted", of("gone")).ID)

	want := []store.Count{
		{Workflow: "Mail", Queue: "z", Status: store.Running, Runs: 1},
		{Workflow: workflow, Status: store.Blocked, Runs: 1},
		{Workflow: workflow, Status: store.Completed, Runs: 2},
		{Workflow: workflow, Status: store.Waiting, Runs: 2},
		{Workflow: workflow, Queue: "q", Status: store.Pending, Runs: 3, Due: 2, OldestDue: start},
	}
	require.Equal(s, want, s.count(store.CountRequest{Now: now}))
	require.Equal(s, slices.Delete(want, 2, 3), s.count(store.CountRequest{Now: now, Unfinished: true}))
}

func countAbandoned(s *subject) {
	need[store.Maintainer](s)
	victim := s.other()
	victim.own("running")
	victim.own("waiting", status(store.Waiting), due(alarm))
	s.create("interrupted", status(store.Interrupted), due(alarm))
	victim.die(s, "running", "waiting")
	require.Equal(s, []store.Count{
		{Workflow: workflow, Status: store.Interrupted, Runs: 3, Due: 2, OldestDue: s.get("running").Created.UTC()},
	}, s.count(store.CountRequest{Now: now}))
}

func backup(s *subject) {
	m, dir := need[store.Maintainer](s), s.TempDir()
	claim := s.own("run")
	s.write(claim, step(1))
	path := filepath.Join(dir, "it's a copy")
	s.supported(m.Backup(s.ctx, store.BackupRequest{Path: path}))
	info, err := os.Stat(path)
	require.NoError(s, err)
	require.Positive(s, info.Size())
	s.write(claim, step(2))

	for _, content := range []string{"precious", ""} {
		require.NoError(s, os.WriteFile(path, []byte(content), 0o600))
		require.Error(s, m.Backup(s.ctx, store.BackupRequest{Path: path}))
		kept, err := os.ReadFile(path)
		require.NoError(s, err)
		require.Equal(s, content, string(kept))
	}

	ended, cancel := context.WithCancel(s.ctx)
	cancel()
	dir = s.TempDir()
	if m.Backup(ended, store.BackupRequest{Path: filepath.Join(dir, "copy")}) != nil {
		left, err := os.ReadDir(dir)
		require.NoError(s, err)
		require.Empty(s, left, "a backup that failed left files")
	}
}

func sweep(s *subject) {
	m := need[store.Maintainer](s)
	old := now.Add(-time.Microsecond)
	s.send(store.SendRequest{RunID: "orphan", Keep: true, Key: "k", Payload: []byte("1"), Now: old})
	s.send(store.SendRequest{RunID: "orphan", Keep: true, Payload: []byte("2"), Now: now})
	s.send(store.SendRequest{RunID: "claimed", Keep: true, Payload: []byte("3"), Now: old})
	claimed := s.own("claimed")
	s.send(store.SendRequest{RunID: "claimed", Payload: []byte("4"), Now: old})

	s.supported(m.Sweep(s.ctx, store.SweepRequest{SentBefore: now}))
	require.Equal(s, []string{"2"}, s.receive(s.own("orphan")))
	require.Equal(s, []string{"3", "4"}, s.receive(claimed))
	require.False(s, s.send(store.SendRequest{RunID: "orphan", Key: "k"}))
}
