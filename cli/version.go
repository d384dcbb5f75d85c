package cli

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

const modulePath = "github.com/durable/durable"

type versions struct {
	Program string `json:"version"`
	Library string `json:"durable"`
	Go      string `json:"go"`
}

func (v versions) String() string {
	if v.Program == v.Library {
		return fmt.Sprintf("%s (%s)", v.Program, v.Go)
	}
	return fmt.Sprintf("%s (durable %s, %s)", v.Program, v.Library, v.Go)
}

func (p *program) versions() versions {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		info = &debug.BuildInfo{}
	}
	const unknown = "(devel)"
	return versions{cmp.Or(p.Version, info.Main.Version, unknown), cmp.Or(libraryVersion(info), unknown), runtime.Version()}
}

// libraryVersion returns the version of durable in a binary, or nothing if the
// binary has other code under that name.
func libraryVersion(info *debug.BuildInfo) string {
	for _, m := range append([]*debug.Module{&info.Main}, info.Deps...) {
		if m.Path == modulePath && m.Replace == nil {
			return m.Version
		}
	}
	return ""
}

var (
	taggedVersion = regexp.MustCompile(`^v\d+\.\d+\.\d+(-[0-9A-Za-z.-]+)?$`)
	pseudoVersion = regexp.MustCompile(`[.-]\d{14}-[0-9a-f]+$`)
)

// released reports whether others can fetch a version. A commit may never have been
// pushed, and a modified checkout ends in +dirty.
func released(version string) bool {
	return taggedVersion.MatchString(version) && !pseudoVersion.MatchString(version) && version != "v0.0.0"
}

func (p *program) versionCommand() *cobra.Command {
	return p.command(spec{use: "version", short: "Print the version"}, func(context.Context, []string) error {
		return p.result(p.versions(), "%s", p.versions())
	})
}
