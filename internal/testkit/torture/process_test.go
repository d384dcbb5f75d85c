//go:build unix

package torture

import (
	"bufio"
	"context"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	lib "modernc.org/sqlite/lib"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/postgres"
	"github.com/durable/durable/store/sqlite"
)

// ordersEnv makes the test binary a process of the harness.
const ordersEnv = "DURABLE_TORTURE_ORDERS"

// orders tell a process what to do.
type orders struct {
	Ledger string
	// Database is a file's path or a PostgreSQL URL.
	Database string
	Lease    time.Duration
	// Outages says that the server may be down, and the lease may lapse.
	Outages bool

	Mode  mode
	Jobs  []job
	Width int
	// Linger keeps it serving after its jobs, until its input ends.
	Linger bool

	// DieAtWrite makes it kill itself before that write of the store or, with
	// AfterWrite, as soon as that is done.
	DieAtWrite int64
	AfterWrite bool
	// DieAt and PauseAt are points of the app. It pauses once, until a line of input.
	DieAt, PauseAt string
	// HoldAt is a point that nothing gets past. DieAt waits until Held calls are there.
	HoldAt string
	Held   int
}

func (o orders) postgres() bool { return strings.HasPrefix(o.Database, "postgres") }

// exitUnreachable is the status of a process that found the server down.
const exitUnreachable = 75

func TestMain(m *testing.M) {
	text := os.Getenv(ordersEnv)
	if text == "" {
		m.Run()
		return
	}
	var o orders
	err := json.Unmarshal([]byte(text), &o)
	if err == nil {
		err = o.obey()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		if o.Outages && cutOff(err) {
			os.Exit(exitUnreachable)
		}
		os.Exit(1)
	}
}

// obey works until the jobs have finished or the input ends, as it does when
// the supervisor asks for a shutdown or dies.
func (o orders) obey() error {
	l, err := openLedger(o.Ledger)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	lines := make(chan struct{}, 1)
	go func() {
		defer close(lines)
		defer stop()
		for input := bufio.NewScanner(os.Stdin); input.Scan(); {
			lines <- struct{}{}
		}
	}()

	self := strconv.Itoa(os.Getpid())
	die := func(why string) {
		l.note(entry{Kind: fault, Run: self, Value: "SIGKILL " + why})
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		select {}
	}
	var pause sync.Once
	var held sync.WaitGroup
	held.Add(o.Held)
	a := &app{ledger: l, at: func(point string) {
		switch point {
		case o.DieAt:
			held.Wait()
			die(point)
		case o.HoldAt:
			held.Done()
			select {}
		case o.PauseAt:
			pause.Do(func() {
				l.note(entry{Kind: paused, Run: self})
				<-lines
			})
		}
	}}
	if o.postgres() {
		// A starved process can lose its lease in any test.
		a.explains = func(err error) bool { return errors.Is(err, store.ErrLost) || o.Outages && cutOff(err) }
	}

	l.note(entry{Kind: opening, Run: self})
	s, err := o.store(die)
	if err == nil {
		err = a.open(s)
	}
	if err != nil {
		return err
	}
	if !o.postgres() {
		// The application's own statements give up after five seconds behind a frozen writer.
		for err = a.migrate(ctx); sqliteCode(lib.SQLITE_BUSY)(err); {
			err = a.migrate(ctx)
		}
	}
	if err == nil {
		l.note(entry{Kind: opened, Run: self})
		a.stopAt("opened")
		a.linger = o.Linger
		a.work(ctx, o.Mode, o.Jobs, o.Width)
	} else if ctx.Err() != nil {
		err = nil
	}
	return errors.Join(err, closeEngine(a.engine))
}

// closeEngine passes over the complaint about steps that outlast the grace
// period, as they do behind a frozen writer or a server that is down.
func closeEngine(engine *durable.Engine) error {
	if err := engine.Close(); err != nil && !strings.Contains(err.Error(), "closed after waiting") {
		return err
	}
	return nil
}

func (o orders) store(die func(why string)) (store.Store, error) {
	if o.postgres() {
		return postgres.Open(context.Background(), o.Database, postgres.Lease(o.Lease))
	}
	s, err := sqlite.Open(o.Database)
	if err != nil || o.DieAtWrite == 0 {
		return s, err
	}
	var writes atomic.Int64
	return faultStore{s, func(c call, perform func() error) error {
		if !c.write || writes.Add(1) != o.DieAtWrite {
			return perform()
		}
		if o.AfterWrite {
			_ = perform() // The caller never learns how it went.
			die("after " + c.name)
		}
		die("before " + c.name)
		return nil
	}}, nil
}

// cutOff reports whether an error is that of a connection that was refused or cut.
func cutOff(err error) bool {
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		return strings.HasPrefix(server.Code, "57P")
	}
	return errors.As(err, new(*pgconn.ConnectError)) || errors.As(err, new(*net.OpError)) ||
		errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) || errors.Is(err, pgconn.ErrConnClosed) || errors.Is(err, driver.ErrBadConn)
}
