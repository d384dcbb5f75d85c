package cli

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// The starter is a package of this module, so it is compiled and tested with it.
//
//go:embed internal/starter/main.go internal/starter/main_test.go internal/starter/README.md
var starter embed.FS

// goVersion is that of this module's go.mod.
const goVersion = "1.26.0"

var (
	modulePattern = regexp.MustCompile(`^[A-Za-z0-9][\w.~-]*(/\w[\w.~-]*)*$`)
	notInModule   = regexp.MustCompile(`[^a-z0-9]+`)
)

func (p *program) initCommand() *cobra.Command {
	var module string
	cmd := p.command(spec{
		use: "init [FOLDER]", short: "Write a starter project",
		long: "It never overwrites. A folder that has Go files is refused, and a go.mod, README.md or\n" +
			".gitignore that is there already is kept.",
		example: "init myjobs\ninit myjobs --module example.com/myjobs",
		max:     1, complete: []completer{nil},
	}, func(_ context.Context, args []string) error {
		folder := "."
		if len(args) == 1 {
			folder = filepath.Clean(args[0])
		}
		if module == "" {
			module = defaultModule(folder)
		} else if !modulePattern.MatchString(module) {
			return usagef("%q is not a module path; give one such as example.com/myjobs", module)
		}
		written, kept, err := writeStarter(folder, goMod(module, p.versions().Library))
		if err != nil {
			return err
		}
		if p.json {
			return p.printJSON(map[string]any{"folder": folder, "written": written, "kept": kept})
		}
		p.printf("Wrote %s in %s.\n", strings.Join(written, ", "), clean(quote(folder)))
		if len(kept) > 0 {
			p.printf("Kept your %s.\n", strings.Join(kept, ", "))
		}
		if p.printf("\nTo run it:\n"); folder != "." {
			p.printf("  cd %s\n", clean(quote(folder)))
		}
		p.printf("  go mod tidy\n  go run . run report\n")
		return nil
	})
	textFlag(cmd, &module, "module", "the module's `path` (default made from the folder's name)")
	return cmd
}

// defaultModule has a host, because a bare name such as "log" or "all" means
// something else to the go command.
func defaultModule(folder string) string {
	if abs, err := filepath.Abs(folder); err == nil {
		folder = abs
	}
	name := strings.Trim(notInModule.ReplaceAllString(strings.ToLower(filepath.Base(folder)), "-"), "-")
	if reservedName.MatchString(name) {
		name += "-jobs"
	}
	return "example.com/" + cmp.Or(name, "jobs")
}

// reservedName matches what the go command refuses at the end of a module's path.
var reservedName = regexp.MustCompile(`^(v\d+|vendor|con|prn|aux|nul|com\d|lpt\d)$`)

func goMod(module, version string) string {
	text := fmt.Sprintf("module %s\n\ngo %s\n", module, goVersion)
	if released(version) {
		text += fmt.Sprintf("\nrequire %s %s\n", modulePath, version)
	}
	return text
}

// writeStarter writes the files that are missing. After an error, it leaves none of them.
func writeStarter(folder, mod string) (written, kept []string, err error) {
	if err := os.MkdirAll(folder, 0o777); err != nil {
		return nil, nil, err
	}
	entries, err := os.ReadDir(folder)
	if err != nil {
		return nil, nil, err
	}
	if i := slices.IndexFunc(entries, func(e fs.DirEntry) bool { return strings.EqualFold(filepath.Ext(e.Name()), ".go") }); i >= 0 {
		return nil, nil, exitf(exitConflict, "%q exists, so nothing was written; name a new folder", filepath.Join(folder, entries[i].Name()))
	}

	made := map[string]string{"go.mod": mod, ".gitignore": "*.db\n*.db-*\n"}
	kept = []string{}
	for _, name := range []string{"main.go", "main_test.go", "go.mod", "README.md", ".gitignore"} {
		data := []byte(made[name])
		if len(data) == 0 {
			data, err = starter.ReadFile("internal/starter/" + name)
		}
		if err == nil {
			err = writeNew(filepath.Join(folder, name), data)
		}
		switch {
		case err == nil:
			written = append(written, name)
		case errors.Is(err, fs.ErrExist):
			kept, err = append(kept, name), nil
		default:
			for _, name := range written {
				err = errors.Join(err, os.Remove(filepath.Join(folder, name)))
			}
			return nil, nil, err
		}
	}
	return written, kept, nil
}

func writeNew(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
