package cli_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/durable/durable/internal/addon/view"
	"github.com/durable/durable/internal/testkit/pgtest"
)

// patience bounds every wait. It is reached only when a test fails.
const patience = 2 * time.Minute

var (
	binaries string
	server   pgtest.Shared
)

// build makes the real programs once: the tool, and an application on cli.Main.
var build = sync.OnceValue(func() error {
	out, err := exec.Command("go", "build", "-ldflags=-s -w", "-buildvcs=false", "-o", binaries, "../cmd/durable", "./testdata/shop").CombinedOutput()
	if err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	return nil
})

func TestMain(m *testing.M) {
	var err error
	for _, name := range []string{"DURABLE_DB", "DURABLE_TOKEN", "WORKFLOW_ID", "SERVER_BASE_URL", "SERVER_USER_TOKEN"} {
		err = errors.Join(err, os.Unsetenv(name))
	}
	if err == nil {
		binaries, err = os.MkdirTemp("", "durable-cli")
	}
	code := 1
	if err == nil {
		code = m.Run()
		err = errors.Join(server.Close(), os.RemoveAll(binaries), goleak.Find())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

// folder is a working folder to run the programs in.
type folder struct {
	*testing.T
	dir   string
	env   []string
	stdin io.Reader
}

func newFolder(t *testing.T) *folder {
	t.Helper()
	t.Parallel()
	require.NoError(t, build())
	return &folder{T: t, dir: t.TempDir()}
}

func (f *folder) path(name string) string { return filepath.Join(f.dir, name) }

func (f *folder) write(name, data string) {
	require.NoError(f, os.WriteFile(f.path(name), []byte(data), 0o600))
}

func (f *folder) remove(name string) { require.NoError(f, os.Remove(f.path(name))) }

func (f *folder) read(name string) string {
	data, err := os.ReadFile(f.path(name))
	require.NoError(f, err)
	return string(data)
}

func (f *folder) files() []string {
	entries, err := os.ReadDir(f.dir)
	require.NoError(f, err)
	return view.Map(entries, os.DirEntry.Name)
}

// effects returns the side effects that the application's steps have had, in order.
func (f *folder) effects() string { return strings.Join(strings.Fields(f.read("effects")), " ") }

// stream is a process's output so far.
type stream struct {
	mu   sync.Mutex
	data bytes.Buffer
}

func (s *stream) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.data.Write(p)
}

func (s *stream) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.data.String()
}

type process struct {
	*exec.Cmd
	t        *testing.T
	out, err stream
}

// prepare takes words separated by spaces, and then arguments as they are.
func (f *folder) prepare(words string, args ...string) *process {
	args = append(strings.Fields(words), args...)
	path := args[0]
	if path == "shop" || path == "durable" {
		path = filepath.Join(binaries, path)
	}
	p := &process{Cmd: exec.CommandContext(f.Context(), path, args[1:]...), t: f.T}
	p.Args[0], p.Dir, p.Stdin, p.Stdout, p.Stderr = args[0], f.dir, f.stdin, &p.out, &p.err
	p.Env = slices.Concat(os.Environ(), []string{"PATH=" + binaries + string(os.PathListSeparator) + os.Getenv("PATH")}, f.env)
	f.Cleanup(func() { _ = p.Wait() })
	return p
}

func (f *folder) start(words string, args ...string) *process {
	f.Helper()
	p := f.prepare(words, args...)
	require.NoError(f, p.Start())
	return p
}

// await waits until the process has printed something.
func (p *process) await(text string) {
	p.t.Helper()
	require.EventuallyWithT(p.t, func(c *assert.CollectT) {
		assert.Contains(c, p.out.String()+p.err.String(), text)
	}, patience, 5*time.Millisecond)
}

type output struct{ out, err string }

// ends waits for the process, and checks its exit code.
func (p *process) ends(code int) output {
	p.t.Helper()
	_ = p.Wait()
	require.Equal(p.t, code, p.ProcessState.ExitCode(), "%q\n%s%s", p.Args, &p.out, &p.err)
	return output{p.out.String(), p.err.String()}
}

func (f *folder) exits(code int, words string, args ...string) output {
	f.Helper()
	return f.start(words, args...).ends(code)
}

// ok returns the standard output of a command that must succeed.
func (f *folder) ok(words string, args ...string) string {
	f.Helper()
	return f.exits(0, words, args...).out
}

// suggested returns the command of that name that a text suggests.
func (f *folder) suggested(text, name string) string {
	f.Helper()
	line := regexp.MustCompile(`(?m)^  ((shop|durable) ` + name + `\b.*)$`).FindStringSubmatch(text)
	require.NotNil(f, line, "no %s command in:\n%s", name, text)
	return line[1]
}

func decode[T any](f *folder, text string) (v T) {
	f.Helper()
	require.NoError(f, json.Unmarshal([]byte(text), &v), text)
	return v
}

func (f *folder) status(id string) string {
	f.Helper()
	return string(decode[view.Run](f, f.ok("durable show --json", id)).Status)
}

// ids returns the IDs that a command lists.
func (f *folder) ids(words string, args ...string) []string {
	f.Helper()
	return view.Map(decode[[]view.Run](f, f.ok(words+" --json", args...)), func(r view.Run) string { return string(r.ID) })
}

func site(name string) string { return fmt.Sprintf(`{"name":%q,"pages":5}`, name) }

// failing leaves failed runs of crawl, and the cause in place.
func (f *folder) failing(names ...string) {
	f.write("broken", "")
	for _, name := range names {
		f.exits(1, "shop run crawl --input", site(name))
	}
}
