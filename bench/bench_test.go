package main

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/pgtest"
)

func TestEveryWorkload(t *testing.T) {
	for name, c := range map[string]config{"sqlite": {}, "postgres": {postgres: true}, "slow": {slow: time.Millisecond}} {
		t.Run(name, func(t *testing.T) {
			c.rounds, c.shrink, c.dir, c.profiles = 1, 1000, t.TempDir(), t.TempDir()
			r, err := run(t.Context(), c, io.Discard)
			if (errors.Is(err, pgtest.ErrUnavailable) || errors.Is(err, exec.ErrNotFound)) && os.Getenv("CI") == "" {
				t.Skip(err)
			}
			require.NoError(t, err)
			require.Empty(t, r.failures)
			require.Empty(t, r.peerFailures)

			for _, w := range r.workloads {
				for _, s := range r.systems {
					median, measured := r.median(w, 0, s.name)
					assert.Equal(t, w.takes(s), measured && median > 0, "%s on %s", w, s)
				}
			}
			var out strings.Builder
			r.print(&out)
			assert.Contains(t, out.String(), "| at least")
			assert.NotContains(t, out.String(), "not measured")
			assert.Regexp(t, `synchronous(=FULL|_commit=on)`, r.settings["durable"])
			assert.FileExists(t, filepath.Join(c.profiles, "sequence-durable.prof"))
			left, err := os.ReadDir(c.dir)
			require.NoError(t, err)
			assert.Empty(t, left)
		})
	}
}

func TestTargetsAreJudgedAgainstTheirRivals(t *testing.T) {
	r, err := newReport(config{rounds: 3, shrink: 1, workloads: "runs,resume,open,size", systems: "durable,dbos,dbos-tuned"})
	require.NoError(t, err)
	runs, resume, open, size := r.workloads[0], r.workloads[1], r.workloads[2], r.workloads[3]
	ours, dbos, tuned := r.systems[0], r.systems[1], r.systems[2]
	for _, figure := range []float64{9000, 7000, 100} {
		r.add(runs, ours, []float64{figure}, nil)
	}
	r.add(runs, dbos, []float64{500}, nil)
	r.add(runs, tuned, []float64{1000}, nil)
	r.add(resume, ours, []float64{50}, nil)
	r.add(resume, dbos, []float64{1000}, nil)
	r.add(resume, tuned, []float64{500}, nil)
	r.add(open, ours, []float64{1}, nil)
	r.add(open, dbos, []float64{5}, nil)
	r.add(open, tuned, []float64{5}, nil)
	r.add(open, tuned, nil, errors.New("wrong sum"))
	r.add(size, ours, []float64{13.6, 9}, nil)

	var verdicts [][]string
	for _, line := range r.targets()[1:] {
		verdicts = append(verdicts, line[3:])
	}
	assert.Equal(t, [][]string{
		{"14 × dbos", "yes"},
		{"0.05 × dbos", "yes"},
		{absent, "not measured"},
		{"13.6 MB", "**no**"},
	}, verdicts)
	assert.Equal(t, "7,000 ±64%", r.medians()[1][2])
	assert.Equal(t, "failed", r.medians()[3][4])
	assert.Empty(t, r.failures, "a peer's failure is a result")
	assert.Contains(t, r.notes(), "A peer failed: open on dbos-tuned: wrong sum")
}

func TestBadFlags(t *testing.T) {
	for want, c := range map[string]config{
		`"workers2" is not one of sequence`: {rounds: 1, shrink: 1, workloads: "workers2"},
		`"temporal" is not one of durable`:  {rounds: 1, shrink: 1, systems: "temporal"},
		"give 1 or more":                    {shrink: 1},
		"-dir":                              {rounds: 1, shrink: 1, dir: filepath.Join(t.TempDir(), "missing")},
	} {
		_, err := run(t.Context(), c, io.Discard)
		assert.ErrorContains(t, err, want)
	}
}
