// Package docs checks the manual: that its Go snippets compile and its links lead somewhere.
package docs

import (
	"bytes"
	"encoding/json"
	"fmt"
	"go/parser"
	"go/token"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	// These keep what snippets import in go.mod.
	_ "go.opentelemetry.io/otel/sdk/metric"
	_ "go.opentelemetry.io/otel/sdk/trace"

	_ "github.com/durable/durable/cli"
	_ "github.com/durable/durable/durableotel"
	_ "github.com/durable/durable/relay"
	_ "github.com/durable/durable/store/blob"
)

// A snippet is a whole file, declarations, or statements of a function that
// returns an error. A page's snippets share a package, which has ctx and engine,
// these imports, and what the page declares between "<!-- go" and "-->".
var imports = strings.Fields(`
	bytes context database/sql encoding/json errors fmt io io/fs iter log log/slog net/http net/url os os/signal
	path/filepath strings sync syscall testing testing/synctest time
	github.com/google/uuid github.com/jackc/pgx/v5/pgxpool go.opentelemetry.io/otel
	@ @/admin @/backoff @/cli @/durableotel @/durabletest @/httpcall @/notify @/relay
	@/store @/store/blob @/store/blob/s3store @/store/postgres @/store/sqlite @/store/storetest`)

var snippet = regexp.MustCompile("(?ms)^[ ]*(?:```go|<!-- go)\n(.*?)^[ ]*(?:```|-->)$")

func pages(t *testing.T) map[string]string {
	texts := map[string]string{}
	for _, pattern := range []string{"../*.md", "../*/*.md", "../*/*/*.md"} {
		names, err := filepath.Glob(pattern)
		require.NoError(t, err)
		for _, name := range names {
			name, err = filepath.Abs(name)
			require.NoError(t, err)
			text, err := os.ReadFile(name)
			require.NoError(t, err)
			texts[name] = strings.ReplaceAll(string(text), "\r\n", "\n")
		}
	}
	return texts
}

// faults type-checks the snippets of some pages.
func faults(t *testing.T, pages map[string]string) (found []string, snippets int) {
	here, err := os.Getwd()
	require.NoError(t, err)
	header := "package page\n"
	for _, path := range imports {
		header += fmt.Sprintf("import %q\n", strings.Replace(path, "@", "github.com/durable/durable", 1))
	}
	files := map[string][]byte{}
	add := func(dir, name, source string) {
		files[filepath.Join(here, "snippets", dir, name+".go")] = []byte(source)
	}
	for page, text := range pages {
		dir := fmt.Sprint("page", snippets)
		for _, m := range snippet.FindAllStringSubmatchIndex(text, -1) {
			snippets++
			name, code := fmt.Sprint("s", snippets), text[m[2]:m[3]]
			placed := fmt.Sprintf("//line %s:%d\n%s", page, 1+strings.Count(text[:m[2]], "\n"), code)
			switch {
			case parses(code):
				add(name, name, placed)
			case parses("package p\n" + code):
				add(dir, name, header+placed)
			default:
				add(dir, name, header+"func _() error {\n"+placed+"return nil\n}")
			}
			if !parses(code) {
				add(dir, "given", header+"var ctx context.Context\nvar engine *durable.Engine")
			}
		}
	}
	for _, pkg := range compile(t, files) {
		for line := range strings.Lines(pkg.Error.Err) {
			unused := pkg.Name == "page" && strings.Contains(line, "and not used")
			if !unused && !strings.HasPrefix(line, "# ") {
				found = append(found, strings.TrimSpace(line))
			}
		}
	}
	return found, snippets
}

type compiled struct {
	Name  string
	Error struct{ Err string }
}

// compile builds the packages of some files, as if those were in this module.
func compile(t *testing.T, files map[string][]byte) (all []compiled) {
	temp, places, dirs := t.TempDir(), map[string]string{}, map[string]bool{}
	for name, source := range files {
		places[name], dirs[filepath.Dir(name)] = filepath.Join(temp, fmt.Sprint(len(places), ".go")), true
		require.NoError(t, os.WriteFile(places[name], source, 0o600))
	}
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": places})
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(filepath.Join(temp, "overlay"), overlay, 0o600))

	args := []string{"list", "-e", "-export", "-gcflags=-e", "-json=Name,Error", "-overlay", filepath.Join(temp, "overlay")}
	list := exec.CommandContext(t.Context(), "go", slices.AppendSeq(args, maps.Keys(dirs))...)
	list.Stderr = t.Output()
	out, err := list.Output()
	require.NoError(t, err)
	for d := json.NewDecoder(bytes.NewReader(out)); d.More(); {
		var pkg compiled
		require.NoError(t, d.Decode(&pkg))
		all = append(all, pkg)
	}
	require.Len(t, all, len(dirs))
	return all
}

func parses(source string) bool {
	_, err := parser.ParseFile(token.NewFileSet(), "", source, 0)
	return err == nil
}

func TestEverySnippetCompiles(t *testing.T) {
	found, snippets := faults(t, pages(t))
	assert.Empty(t, strings.Join(found, "\n"))
	assert.Greater(t, snippets, 30)
}

func TestFaultySnippetIsCaught(t *testing.T) {
	found, _ := faults(t, map[string]string{"page.md": "text\n```go\nengine.Vanish(ctx)\n```\n"})
	require.Len(t, found, 1)
	assert.Regexp(t, `page.md:3.*Vanish`, found[0])
}

func TestReadmeShowsTheQuickstart(t *testing.T) {
	readme, err := os.ReadFile("../README.md")
	require.NoError(t, err)
	program, err := os.ReadFile("../examples/quickstart/main.go")
	require.NoError(t, err)
	_, body, _ := strings.Cut(string(program), "\n")
	assert.Contains(t, string(readme), body)
}

func TestEveryLinkLeadsToAFile(t *testing.T) {
	link := regexp.MustCompile(`\]\(([^)#:]+)(?:#[^)]*)?\)`)
	code := regexp.MustCompile("(?s)```.*?```|<!--.*?-->|`[^`\n]*`")
	for page, text := range pages(t) {
		for _, m := range link.FindAllStringSubmatch(code.ReplaceAllString(text, ""), -1) {
			_, err := os.Stat(filepath.Join(filepath.Dir(page), m[1]))
			assert.NoError(t, err, page)
		}
	}
}
