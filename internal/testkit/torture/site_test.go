//go:build unix

package torture

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store/postgres"
)

// site is a real database, its ledger, and the processes that use them.
type site struct {
	t      *testing.T
	ledger *ledger
	// orders has what all the processes share.
	orders    orders
	processes []*process
}

// newSite returns a site on a SQLite file that has the image, or does not exist yet.
func newSite(t *testing.T, files image, jobs ...job) *site {
	s := &site{t: t, ledger: newLedger(t)}
	s.orders = orders{Ledger: s.ledger.file.Name(), Database: files.write(t), Jobs: jobs, Width: 4}
	return s
}

type process struct {
	site   *site
	id     string
	orders orders
	cmd    *exec.Cmd
	input  io.WriteCloser
	output bytes.Buffer
	// ended is closed once it has exited.
	ended chan struct{}
}

// start starts a process with the site's orders, as each change alters them.
func (s *site) start(how mode, changes ...func(*orders)) *process {
	s.t.Helper()
	p := &process{site: s, orders: s.orders, ended: make(chan struct{})}
	p.orders.Mode = how
	for _, change := range changes {
		change(&p.orders)
	}
	text, err := json.Marshal(p.orders)
	require.NoError(s.t, err)
	binary, err := os.Executable()
	require.NoError(s.t, err)
	p.cmd = exec.Command(binary)
	// A data race must end the process before a kill can hide it.
	p.cmd.Env = append(os.Environ(), ordersEnv+"="+string(text), "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	p.cmd.Stdout, p.cmd.Stderr = &p.output, &p.output
	p.input, err = p.cmd.StdinPipe()
	require.NoError(s.t, err)
	require.NoError(s.t, p.cmd.Start())
	p.id = strconv.Itoa(p.cmd.Process.Pid)
	go func() {
		_ = p.cmd.Wait() // See wait.
		close(p.ended)
	}()
	s.t.Cleanup(func() {
		p.signal(syscall.SIGKILL)
		<-p.ended
	})
	s.processes = append(slices.DeleteFunc(s.processes, (*process).gone), p)
	return p
}

func (p *process) gone() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

// signal does nothing to a process that has exited.
func (p *process) signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

// resume ends the process's pause.
func (p *process) resume() {
	_, err := io.WriteString(p.input, "\n")
	require.NoError(p.site.t, err)
}

// told reports whether the process has written an entry about itself.
func (p *process) told(k kind) bool { return p.site.ledger.has(k, p.id, "") }

// wait waits for the process to end, and reports whether it was killed. Any
// other end but a clean exit fails the test.
func (p *process) wait() (killed bool) {
	t := p.site.t
	t.Helper()
	p.site.await("process "+p.id+" to end", p.gone)
	status := p.cmd.ProcessState.Sys().(syscall.WaitStatus)
	if status.ExitStatus() == exitUnreachable {
		return false
	}
	killed = status.Signaled() && status.Signal() == syscall.SIGKILL
	require.True(t, (killed || status.ExitStatus() == 0) && p.output.Len() == 0, "process %s: %v\n%s", p.id, p.cmd.ProcessState, &p.output)
	return killed
}

// await waits for a condition, and fails the test if no step or job
// finishes for too long.
func (s *site) await(what string, done func() bool) {
	s.t.Helper()
	progress := func() int { return len(s.ledger.all(committed)) + len(s.ledger.all(finished)) }
	for before := -1; before != progress(); {
		if done() {
			return
		}
		before = progress()
		ctx, cancel := context.WithTimeout(s.t.Context(), patience)
		err := poll(ctx, done)
		cancel()
		if err == nil {
			return
		}
	}
	for _, p := range s.processes {
		p.signal(syscall.SIGCONT)
		p.signal(syscall.SIGQUIT)
		select {
		case <-p.ended:
			s.t.Logf("process %s, under %s:\n%s", p.id, p.orders.Mode, &p.output)
		case <-time.After(10 * time.Second):
		}
	}
	s.t.Errorf("nothing happens while waiting for %s", what)
	uphold(s.t, s.ledger, auditEnd(s.ledger.read(), s.orders.Jobs, s.orders.postgres()))
	s.t.FailNow()
}

func (s *site) finished() bool {
	return !slices.ContainsFunc(s.orders.Jobs, func(j job) bool { return !s.ledger.has(finished, j.ID, "") })
}

// check checks the rules that hold at every moment. No process may be frozen.
func (s *site) check() {
	s.t.Helper()
	entries := s.ledger.read()
	uphold(s.t, s.ledger, audit(entries, s.orders.postgres()).findings)
	driver, address, look := "sqlite", s.orders.Database, inspectSQLite
	switch {
	case s.orders.postgres():
		driver, look = "pgx", inspectPostgres
	case slices.ContainsFunc(s.processes, func(p *process) bool { return !p.gone() }):
		if _, err := os.Stat(address); errors.Is(err, fs.ErrNotExist) && len(s.ledger.all(opened)) == 0 {
			return
		}
		address = "file:" + address + "?mode=rw&_pragma=busy_timeout(120000)"
	default:
		// Opening the file would recover it, and that is for the next process to do.
		address = s.image().write(s.t)
	}
	db, err := sql.Open(driver, address)
	require.NoError(s.t, err)
	defer db.Close()
	uphold(s.t, s.ledger, look(s.t, db, entries))
}

// image copies the files of a database that no process is using.
func (s *site) image() image {
	files := image{}
	for _, suffix := range []string{"", "-wal", "-journal"} {
		data, err := os.ReadFile(s.orders.Database + suffix)
		if !errors.Is(err, fs.ErrNotExist) {
			require.NoError(s.t, err)
			files[filepath.Base(s.orders.Database)+suffix] = data
		}
	}
	return files
}

// engine opens the database in this process.
func (s *site) engine() *durable.Engine {
	s.t.Helper()
	var engine *durable.Engine
	var err error
	if s.orders.postgres() {
		var db *postgres.Store
		db, err = postgres.Open(s.t.Context(), s.orders.Database)
		require.NoError(s.t, err)
		engine, err = durable.New(db)
	} else {
		engine, err = durable.Open(s.orders.Database)
	}
	require.NoError(s.t, err)
	return engine
}

// judge checks every rule, once the jobs should have finished.
func (s *site) judge() {
	s.t.Helper()
	uphold(s.t, s.ledger, auditEnd(s.ledger.read(), s.orders.Jobs, s.orders.postgres()))
	s.check()
	engine := s.engine()
	defer engine.Close()
	uphold(s.t, s.ledger, inspectEnd(s.t, engine, s.orders.Jobs))
}
