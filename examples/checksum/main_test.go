package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/examples/internal/program"
)

func TestMain(m *testing.M) { program.Main(m, main) }

func write(t *testing.T, dir string, names ...string) {
	t.Helper()
	for _, name := range names {
		path := filepath.Join(dir, name)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
		require.NoError(t, os.WriteFile(path, []byte(name), 0o600))
	}
}

// verify checks the manifest in home with sha256sum, and that it has so many lines.
func verify(t *testing.T, home string, lines int) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(home, "checksum.sha256"))
	require.NoError(t, err)
	require.Equal(t, lines, strings.Count(string(text), "\n"), "%q", text)
	if _, err := exec.LookPath("sha256sum"); err != nil && os.Getenv("CI") != "true" {
		t.Skip("sha256sum is not installed")
	}
	cmd := exec.Command("sha256sum", "-c", "--strict", "checksum.sha256")
	cmd.Dir = home
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
}

func crashAfter(t *testing.T, home string, n int, dir string) {
	t.Helper()
	out, err := program.Start(t, home, "-crash-after", fmt.Sprint(n), dir).Wait()
	require.Error(t, err)
	require.Contains(t, out, "crashing")
}

func TestResumesAfterKills(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	for i := range 300 {
		write(t, home, fmt.Sprintf("data/%d/%d", i%7, i))
	}
	crashAfter(t, home, 40, "data")
	crashAfter(t, home, 40, filepath.Join(home, "data"))
	require.NoFileExists(t, filepath.Join(home, "checksum.sha256"))

	var replayed, hashed int
	_, err := fmt.Sscanf(program.Run(t, home, "data/"), "replayed %d files, hashed %d", &replayed, &hashed)
	require.NoError(t, err)
	assert.GreaterOrEqual(t, replayed, 80)
	assert.Equal(t, 300, replayed+hashed)
	verify(t, home, 300)
}

func TestSeesChangesSinceTheKill(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	write(t, home, "data/same", "data/changed", "data/removed")
	crashAfter(t, home, 3, "data")
	require.NoError(t, os.WriteFile(filepath.Join(home, "data/changed"), []byte("new"), 0o600))
	require.NoError(t, os.Remove(filepath.Join(home, "data/removed")))
	write(t, home, "data/added")
	assert.Contains(t, program.Run(t, home, "data"), "replayed 1 files, hashed 2\n")
	verify(t, home, 3)
}

func TestRunsAgainAndOnAnotherDirectory(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	write(t, home, "one/a", "one/b", "two/a")
	crashAfter(t, home, 2, "one")
	assert.Contains(t, program.Run(t, home, "two"), "replayed 0 files, hashed 1\n")
	verify(t, home, 1)
	assert.Contains(t, program.Run(t, home, "one"), "replayed 2 files, hashed 0\n")
	assert.Contains(t, program.Run(t, home, "one"), "replayed 0 files, hashed 2\n")
	verify(t, home, 2)
}

func TestLeavesOutItsOwnFiles(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	write(t, home, "-", "checksum.db-notes", "other/checksum.db", "checksum.sha256.tmp")
	for range 2 {
		program.Run(t, home, ".")
		verify(t, home, 3)
	}
}

func TestOddNamesAndLinks(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("other systems forbid some of these names")
	}
	home := t.TempDir()
	dir := filepath.Join(home, "d\xff{}")
	names := []string{`back\slash`, `back\n`, "new\nline", "return\r", "\xff", "\xfe/x", " space ", "*star", "é", "a:b#1%"}
	write(t, dir, names...)
	for link, target := range map[string]string{dir + "/file": "é", dir + "/loop": ".", dir + "/broken": "nowhere", home + "/link": dir} {
		require.NoError(t, os.Symlink(target, link))
	}
	crashAfter(t, home, len(names), "link")
	assert.Contains(t, program.Run(t, home, dir), "replayed 10 files, hashed 0\n")
	verify(t, home, len(names))
}

func TestUnreadableFiles(t *testing.T) {
	t.Parallel()
	if runtime.GOOS == "windows" {
		t.Skip("file modes do not stop Windows")
	}
	home := t.TempDir()
	write(t, home, "data/open", "data/secret", "data/locked/file")
	if os.Geteuid() == 0 {
		// Nor do they stop root, so the program runs as the owner of its folder.
		require.NoError(t, filepath.WalkDir(filepath.Dir(home), func(path string, _ os.DirEntry, _ error) error { return os.Chown(path, 65534, -1) }))
	}
	chmod := func(mode os.FileMode) {
		require.NoError(t, os.Chmod(filepath.Join(home, "data/secret"), mode))
		require.NoError(t, os.Chmod(filepath.Join(home, "data/locked"), mode))
	}
	chmod(0)
	out := program.Fail(t, home, "data")
	chmod(0o700)
	assert.Contains(t, out, `secret": permission denied`)
	assert.Contains(t, out, `locked": permission denied`)
	verify(t, home, 1)
	assert.Contains(t, program.Run(t, home, "data"), "replayed 1 files, hashed 2\n")
	verify(t, home, 3)
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	write(t, home, "data/file")
	require.NoError(t, os.Mkdir(filepath.Join(home, "empty"), 0o700))
	assert.Contains(t, program.Fail(t, home, "missing"), `"missing": `)
	assert.Contains(t, program.Fail(t, home, "data/file"), "is not a directory")
	assert.NoFileExists(t, filepath.Join(home, "checksum.db"))
	assert.Contains(t, program.Fail(t, home, "empty"), "has no file to hash")
	assert.Contains(t, program.Fail(t, home, "-o", "checksum.db", "data"), "give -o another name")
	assert.NoFileExists(t, filepath.Join(home, "checksum.sha256"))
}

func TestCrashEverywhere(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	write(t, home, "data/a", "data/b", "data/c/d")
	data, err := newTree(filepath.Join(home, "data"), "unused.db", filepath.Join(home, "checksum.sha256"))
	require.NoError(t, err)
	n, err := durabletest.CrashEverywhere(t, checksum(data), struct{}{},
		durabletest.Setup(func(t *testing.T, _ *durable.Engine) { require.NoError(t, os.RemoveAll(data.manifest)) }),
		durabletest.Verify(func(t *testing.T, _ *durable.Engine, _ durable.Run) { verify(t, home, 3) }))
	require.NoError(t, err)
	assert.Equal(t, 3, n)
}
