package cli_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheStarterBuildsAndRuns(t *testing.T) {
	f := newFolder(t)
	assert.Contains(t, f.ok("durable init", "My Jobs"), "cd 'My Jobs'\n  go mod tidy\n")
	f.dir = f.path("My Jobs")
	assert.Equal(t, []string{".gitignore", "README.md", "go.mod", "main.go", "main_test.go"}, f.files())
	assert.Equal(t, "module example.com/my-jobs\n\ngo 1.26.0\n", f.read("go.mod"))

	// A workspace stands in for "go mod tidy", which would fetch a published version.
	root, err := filepath.Abs("..")
	require.NoError(t, err)
	f.env = []string{"GOWORK=" + f.path("go.work"), "GOFLAGS="}
	f.ok("go work init .", root)
	assert.JSONEq(t, `{"pages":2,"words":203}`, f.ok("go run . run report --input", `{"pages":2}`))
	assert.Contains(t, f.exits(1, "go run . show").err, "For help: go run example.com/my-jobs show --help")
}

func TestInitNeverOverwrites(t *testing.T) {
	f := newFolder(t)
	f.write("go.mod", "module mine\n")
	f.write("README.md", "mine")
	f.write("jobs.go", "package jobs")
	assert.Contains(t, f.exits(4, "durable init").err, "jobs.go")
	assert.Equal(t, []string{"README.md", "go.mod", "jobs.go"}, f.files())

	f.remove("jobs.go")
	assert.Contains(t, f.ok("durable init"), "Kept your go.mod, README.md.")
	assert.Equal(t, "module mine\n", f.read("go.mod"))
	assert.Equal(t, "mine", f.read("README.md"))
	f.write("main.go", "edited")
	f.exits(4, "durable init")
	assert.Equal(t, "edited", f.read("main.go"))

	f.exits(2, "durable init other --module", "a b")
	assert.NoDirExists(t, f.path("other"))
	f.ok("durable init other --module example.org/x/y")
	mod, err := os.ReadFile(f.path("other/go.mod"))
	require.NoError(t, err)
	assert.Contains(t, string(mod), "module example.org/x/y\n")
}
