package pgtest

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

var errNoPooler = errors.New("no PgBouncer: install it (Debian: apt-get install pgbouncer)")

// Pooler starts PgBouncer on loopback in front of a database, until the test's clean-up,
// and returns the database's address through it. It is in transaction mode, with so many
// connections to the server. Without PgBouncer it skips or fails the test as [Start] does.
func Pooler(t testing.TB, address string, connections int) string {
	t.Helper()
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		// Debian's is not on the PATH of an ordinary user.
		if program, err = exec.LookPath("/usr/sbin/pgbouncer"); err != nil {
			must(t, errNoPooler)
		}
	}
	u, err := url.Parse(address)
	must(t, err)
	account, err := Unprivileged()
	must(t, err)
	dir, err := os.MkdirTemp("", "durable-pgbouncer-")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	must(t, account.Give(dir))
	write := func(name, format string, args ...any) {
		path := filepath.Join(dir, name)
		must(t, errors.Join(os.WriteFile(path, fmt.Appendf(nil, format, args...), 0o600), account.Give(path)))
	}
	password, _ := u.User.Password()
	write("users", "%q %q\n", u.User.Username(), password)

	// Another process may take the port before the pooler does.
	for range 3 {
		var port int
		port, err = FreePort()
		must(t, err)
		write("pooler.ini", poolerConfig, u.Hostname(), u.Port(), port, connections)
		if err = startPooler(t, program, dir, account); err == nil {
			u.Host, u.RawQuery = fmt.Sprint("127.0.0.1:", port), "sslmode=disable&default_query_exec_mode=exec"
			break
		}
	}
	must(t, err)
	return u.String()
}

const poolerConfig = `[databases]
* = host=%s port=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = md5
auth_file = users
pool_mode = transaction
default_pool_size = %d
max_client_conn = 500
log_connections = 0
log_disconnections = 0
`

// startPooler runs it under a shell that ends it at the end of its input, which also
// comes if this process dies.
func startPooler(t testing.TB, program, dir string, account *Account) error {
	cmd := exec.Command("sh", "-c", `"$0" pooler.ini & exec 2>&-; read -r _; kill $!; wait`, program)
	cmd.Dir = dir
	account.Use(cmd)
	input, err1 := cmd.StdinPipe()
	log, err2 := cmd.StderrPipe()
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	drained := make(chan struct{})
	t.Cleanup(func() {
		_ = input.Close()
		<-drained
		_ = cmd.Wait() // It was killed.
	})
	var said []string
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if said = append(said, lines.Text()); strings.Contains(lines.Text(), "process up") {
			go func() {
				defer close(drained)
				_, _ = io.Copy(io.Discard, log)
			}()
			return nil
		}
	}
	close(drained)
	return fmt.Errorf("PgBouncer did not start:\n%s", strings.Join(said, "\n"))
}
