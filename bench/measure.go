package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/durable/durable/bench/internal/trial"
)

// Each function of this file that takes a workload returns a figure for each of its rows.

func stepRate(l *lab, w workload, s system) ([]float64, error) {
	r, err := l.perform(w, s)
	return []float64{float64(w.spec.Job.Steps) / r.Seconds}, err
}

func stepCosts(l *lab, w workload, s system) ([]float64, error) {
	r, err := l.perform(w, s)
	steps := float64(w.spec.Job.Steps)
	return []float64{steps / r.Seconds, float64(r.Bytes) / steps, float64(r.Written) / steps, float64(r.Allocations) / steps}, err
}

func runRate(l *lab, w workload, s system) ([]float64, error) {
	r, err := l.perform(w, s)
	return []float64{float64(w.spec.Runs) / r.Seconds}, err
}

func openTime(l *lab, w workload, s system) ([]float64, error) {
	r, err := l.perform(w, s)
	return []float64{r.Seconds * 1000}, err
}

// resumeTime starts a process on a copy of the files that a kill left, so that one
// kill serves every round.
func resumeTime(l *lab, w workload, s system) ([]float64, error) {
	wreck, err := killed(l, w, s)
	if err != nil {
		return nil, err
	}
	spec, err := l.prepare(w, s)
	if err != nil {
		return nil, err
	}
	if err := copySynced(filepath.Dir(spec.Database), wreck); err != nil {
		return nil, err
	}
	spec.Mode, spec.Existing = trial.Resume, true
	p, err := l.start(s, spec)
	if err != nil {
		return nil, err
	}
	if err := p.ready(); err != nil {
		return nil, err
	}
	elapsed := time.Since(p.started)
	_, err = p.result()
	return []float64{elapsed.Seconds() * 1000}, err
}

// killed returns the folder of a database whose process was killed in the middle of a step.
func killed(l *lab, w workload, s system) (string, error) {
	if dir, ok := l.wrecks[s.name]; ok {
		return dir, nil
	}
	dir, err := os.MkdirTemp(l.dir, "killed")
	if err != nil {
		return "", err
	}
	spec := w.spec
	spec.Mode, spec.Variant, spec.Database = trial.Crash, s.variant, filepath.Join(dir, databaseFile)
	p, err := l.start(s, spec)
	if err != nil {
		return "", err
	}
	if err := p.ready(); err != nil {
		return "", err
	}
	p.kill()
	l.wrecks[s.name] = dir
	return dir, nil
}

// copySynced copies a folder to the disk, so that a timed commit does not pay for the copy.
func copySynced(to, from string) error {
	if err := os.CopyFS(to, os.DirFS(from)); err != nil {
		return err
	}
	return filepath.WalkDir(to, func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(f.Sync(), f.Close())
	})
}

// fleetRate fills a queue, and then times worker processes, already started, as they empty it.
func fleetRate(l *lab, w workload, s system) ([]float64, error) {
	spec, err := l.prepare(w, s)
	if err != nil {
		return nil, err
	}
	profile := spec.Profile
	var processes []*process // The producer, and then the workers.
	for i := range w.workers + 1 {
		spec.Worker, spec.Profile = i, ""
		if i == 1 {
			spec.Profile = profile
		}
		p, err := l.start(s, spec)
		if err != nil {
			return nil, err
		}
		if err := p.ready(); err != nil {
			return nil, err
		}
		processes = append(processes, p)
		spec.Mode, spec.Existing = trial.Work, true
	}
	for _, p := range processes {
		if _, err := fmt.Fprintln(p.in); err != nil {
			return nil, err
		}
	}
	var seconds float64
	var executed int64
	for _, p := range processes {
		r, err := p.result()
		if err != nil {
			return nil, err
		}
		seconds, executed = seconds+r.Seconds, executed+r.Executed
	}
	if want := int64(spec.Runs * spec.Job.Steps); executed != want {
		return nil, fmt.Errorf("the workers executed %d steps, not %d", executed, want)
	}
	return []float64{float64(spec.Runs) / seconds}, nil
}

// binarySize builds the system's minimal program, and checks that it works.
func binarySize(l *lab, _ workload, s system) (megabytes []float64, _ error) {
	for _, flags := range []string{"-ldflags=", "-ldflags=-s -w"} {
		dir, err := l.scratch()
		if err != nil {
			return nil, err
		}
		path := executable(dir, s.program)
		if err := l.build(path, "./minimal/"+s.program, flags); err != nil {
			return nil, err
		}
		cmd := l.command(path)
		cmd.Dir = dir
		if out, err := cmd.Output(); err != nil || !bytes.HasSuffix(out, []byte("42 <nil>\n")) {
			return nil, errors.Join(fmt.Errorf("the minimal program printed %q", out), err)
		}
		info, err := os.Stat(path)
		if err != nil {
			return nil, err
		}
		megabytes = append(megabytes, float64(info.Size())/1e6)
	}
	return megabytes, nil
}
