package cli

import (
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
)

func executable() string {
	if len(os.Args) == 0 {
		return "durable"
	}
	return os.Args[0]
}

// invocation returns how to start this program again. A binary that "go run" built
// is in a temporary folder or the build cache, and may be gone by then.
func invocation() string {
	path := executable()
	if !strings.Contains(filepath.ToSlash(path), "/go-build") {
		return quote(path)
	}
	info, ok := debug.ReadBuildInfo()
	switch {
	case !ok || info.Path == "command-line-arguments":
		return "go run ."
	case info.Main.Sum != "":
		return "go run " + quote(info.Path+"@"+info.Main.Version)
	default:
		return "go run " + quote(info.Path)
	}
}

var (
	plainWord        = regexp.MustCompile(`^[\pL\pN_./:-][\pL\pN_./:@=+-]*$`)
	plainWindowsWord = regexp.MustCompile(`^[\pL\pN_./:\\-]+$`)
)

// quote makes one word of s: for a POSIX shell or, on Windows, for PowerShell.
func quote(s string) string {
	switch windows := runtime.GOOS == "windows"; {
	case plainWord.MatchString(s), windows && plainWindowsWord.MatchString(s):
		return s
	case windows:
		// PowerShell takes typographic quotes for plain ones.
		return "'" + strings.NewReplacer("'", "''", "‘", "‘‘", "’", "’’", "‚", "‚‚", "‛", "‛‛").Replace(s) + "'"
	default:
		return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
	}
}

// flag is a flag, or a flag and its value, in a suggested command.
type flag []string

// suggest returns a command on this database that can be pasted into a shell.
func (p *program) suggest(name string, args []string, flags ...flag) string {
	// A password is never printed. Where the address is still in the environment, the
	// command will find it there.
	if a := p.address(); a != address(p.DB) && (p.dbGiven || !a.hasPassword()) || p.dbGiven && os.Getenv("DURABLE_DB") != "" {
		flags = append(flags, flag{"--db", a.String()})
	}
	if p.schema != "" {
		flags = append(flags, flag{"--schema", p.schema})
	}
	all := slices.Concat(args, slices.Concat(flags...))
	if slices.ContainsFunc(args, func(arg string) bool { return strings.HasPrefix(arg, "-") }) {
		all = slices.Concat(slices.Concat(flags...), []string{"--"}, args)
	}
	line := p.invocation + " " + name
	for _, word := range all {
		line += " " + quote(word)
	}
	return clean(line)
}

// suggestOn is suggest for a command whose first argument is a run.
func (p *program) suggestOn(name, runID string, flags ...flag) string {
	return p.suggest(name, []string{spell(runID)}, flags...)
}

// sameCommand returns the command that is being carried out, without its secrets.
func (p *program) sameCommand() string {
	line := p.invocation
	for i, arg := range p.args {
		name, value, joined := strings.Cut(arg, "=")
		if joined = joined && strings.HasPrefix(name, "--"); !joined && i > 0 {
			name, value = p.args[i-1], arg
		}
		switch name {
		case "--token":
			value = "TOKEN"
		case "--db":
			value = address(value).String()
		default:
			value, joined = arg, false
		}
		if line += " "; joined {
			line += name + "="
		}
		line += quote(value)
	}
	return clean(line)
}
