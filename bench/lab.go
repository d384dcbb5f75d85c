package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/durable/durable/bench/internal/trial"
	"github.com/durable/durable/internal/testkit/pgtest"
)

const databaseFile = "bench.db"

// lab has what trials need: programs, folders and a server.
type lab struct {
	ctx context.Context
	dir string
	// server is nil for SQLite.
	server *pgtest.Server
	// profiles, if set, is the folder for CPU profiles.
	profiles string
	// slow is what is added to each sync of a trial.
	slow time.Duration
	// wrecks and settings are by system.
	wrecks, settings map[string]string
	// undo is what tidy has to do.
	undo []func() error
}

// tidy ends the processes of a measurement and removes its databases.
func (l *lab) tidy() (err error) {
	for _, undo := range slices.Backward(l.undo) {
		err = errors.Join(err, undo())
	}
	l.undo = nil
	return err
}

// scratch returns a folder that lasts until tidy.
func (l *lab) scratch() (string, error) {
	dir, err := os.MkdirTemp(l.dir, "trial")
	if err == nil {
		l.undo = append(l.undo, func() error { return os.RemoveAll(dir) })
	}
	return dir, err
}

// prepare returns a trial of the workload on a new database.
func (l *lab) prepare(w workload, s system) (trial.Spec, error) {
	spec := w.spec
	spec.Variant, spec.Postgres = s.variant, l.server != nil
	if l.profiles != "" {
		spec.Profile = filepath.Join(l.profiles, w.name+"-"+s.name+".prof")
	}
	if l.server == nil {
		dir, err := l.scratch()
		spec.Database = filepath.Join(dir, databaseFile)
		return spec, err
	}
	address, drop, err := l.server.CreateDatabase()
	if err == nil {
		spec.Database, l.undo = address, append(l.undo, drop)
	}
	return spec, err
}

// perform does a trial that is one process, and checks the sync level that it reports.
func (l *lab) perform(w workload, s system) (trial.Result, error) {
	spec, err := l.prepare(w, s)
	if err != nil {
		return trial.Result{}, err
	}
	p, err := l.start(s, spec)
	if err != nil {
		return trial.Result{}, err
	}
	r, err := p.result()
	if err != nil || r.Settings == "" {
		return r, err
	}
	if s.sync != "" && !strings.Contains(r.Settings, "synchronous="+s.sync) {
		return r, fmt.Errorf("the database should be at %s, and reports %s", s.sync, r.Settings)
	}
	l.settings[s.name] = r.Settings
	return r, nil
}

// build compiles a program in the one way that all are compiled.
func (l *lab) build(path, pkg string, flags ...string) error {
	cmd := l.command("go", slices.Concat([]string{"build", "-trimpath", "-buildvcs=false", "-o", path}, flags, []string{pkg})...)
	cmd.Env = append(cmd.Env, "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("building %s, which needs the Go toolchain and bench as the current folder: %w\n%s", pkg, err, out)
	}
	return nil
}

// trial returns the command that does a trial. The filter stops the process at syncs only.
func (l *lab) trial(s system, spec string) *exec.Cmd {
	program := executable(l.dir, s.program)
	if l.slow == 0 {
		return l.command(program, spec)
	}
	return l.command("strace", "-f", "--seccomp-bpf", "-o", os.DevNull, "-e", "trace=fsync,fdatasync",
		"-e", fmt.Sprint("inject=fsync,fdatasync:delay_exit=", l.slow.Microseconds()), program, spec)
}

// command leaves out DBOS's variables, which would override its settings or connect it to its cloud.
func (l *lab) command(name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(l.ctx, name, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "DBOS_") })
	return cmd
}

func executable(dir, name string) string {
	if runtime.GOOS == "windows" {
		name += ".exe"
	}
	return filepath.Join(dir, name)
}

// newFolder makes a folder in parent. Its path is absolute, as programs run elsewhere.
func newFolder(parent string) (string, error) {
	parent, err := filepath.Abs(parent)
	if err != nil {
		return "", err
	}
	return os.MkdirTemp(parent, "durable-bench")
}
