package pgtest

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// cluster is a data folder and the server on it.
type cluster struct {
	bin, dir, password string
	port               int
	running            bool
	// dismiss ends the watchdog.
	dismiss func()
	account *Account
}

// newCluster starts a server on the data folder that fill makes.
func newCluster(fill func(*cluster) error) (_ *cluster, err error) {
	c := &cluster{password: rand.Text()}
	if c.bin, err = findPrograms(); err != nil {
		return nil, err
	}
	if c.account, err = Unprivileged(); err != nil {
		return nil, err
	}
	if c.dir, err = os.MkdirTemp("", "durable-pg-"); err != nil {
		return nil, err
	}
	c.dismiss = c.watch()
	if err = c.account.Give(c.dir); err == nil {
		err = fill(c)
	}
	if err == nil {
		err = c.startAnywhere()
	}
	if err != nil {
		return nil, errors.Join(err, c.remove())
	}
	return c, nil
}

// findPrograms prefers the newest of Debian's versions, which are not on PATH.
func findPrograms() (string, error) {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if len(found) > 0 {
		version := func(path string) int {
			n, _ := strconv.Atoi(filepath.Base(filepath.Dir(filepath.Dir(path))))
			return n
		}
		return filepath.Dir(slices.MaxFunc(found, func(a, b string) int { return version(a) - version(b) })), nil
	}
	path, err := exec.LookPath("initdb")
	if err != nil {
		return "", ErrUnavailable
	}
	return filepath.Dir(path), nil
}

func (c *cluster) data() string { return filepath.Join(c.dir, "data") }

func (c *cluster) create(settings []string) error {
	passwordFile := filepath.Join(c.dir, "password")
	err := errors.Join(os.WriteFile(passwordFile, []byte(c.password), 0o600), c.account.Give(passwordFile))
	if err != nil {
		return err
	}
	// SCRAM is slow on purpose, and tests connect thousands of times.
	err = c.run("initdb", "-D", c.data(), "-U", "durable", "--pwfile", passwordFile, "--auth", "md5",
		"--encoding", "UTF8", "--no-locale", "--no-sync")
	if err != nil {
		return err
	}
	settings = append([]string{"listen_addresses='127.0.0.1'", "unix_socket_directories=''", "max_connections=200"}, settings...)
	// The file exists, so it keeps its owner.
	return os.WriteFile(filepath.Join(c.data(), "postgresql.auto.conf"), []byte(strings.Join(settings, "\n")+"\n"), 0o600)
}

func (c *cluster) startAnywhere() (err error) {
	// Another process may take the port before the server does.
	for range 3 {
		if c.port, err = FreePort(); err == nil {
			err = c.start()
		}
		if err == nil {
			break
		}
	}
	return err
}

// FreePort returns a loopback port that nothing listens on just now.
func FreePort() (int, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return 0, err
	}
	return listener.Addr().(*net.TCPAddr).Port, listener.Close()
}

func (c *cluster) url() *url.URL {
	return &url.URL{
		Scheme: "postgres", User: url.UserPassword("durable", c.password),
		Host: fmt.Sprint("127.0.0.1:", c.port), Path: "/postgres", RawQuery: "sslmode=disable",
	}
}

func (c *cluster) start() error {
	log := filepath.Join(c.dir, "log")
	if err := c.run("pg_ctl", "start", "-w", "-D", c.data(), "-l", log, "-o", fmt.Sprint("-p ", c.port)); err != nil {
		text, _ := os.ReadFile(log)
		return fmt.Errorf("%w\n%s", err, text[max(0, len(text)-2000):])
	}
	c.running = true
	return nil
}

func (c *cluster) stop() error {
	if !c.running {
		return nil
	}
	c.running = false
	return c.run("pg_ctl", "stop", "-w", "-D", c.data(), "-m", "immediate")
}

func (c *cluster) remove() error {
	defer c.dismiss()
	return errors.Join(c.stop(), os.RemoveAll(c.dir))
}

func (c *cluster) run(program string, args ...string) error {
	// A file, because the server would inherit a pipe and keep it open.
	output, err := os.Create(filepath.Join(c.dir, "output"))
	if err != nil {
		return err
	}
	defer output.Close()
	cmd := exec.Command(filepath.Join(c.bin, program), args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = c.dir, output, output
	c.account.Use(cmd)
	if err := cmd.Run(); err != nil {
		text, _ := os.ReadFile(output.Name())
		return fmt.Errorf("%s: %w\n%s", program, err, text)
	}
	return nil
}
