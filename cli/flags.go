package cli

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

const day = 24 * time.Hour

// parsed is a flag whose function checks and keeps its value.
type parsed struct {
	set     func(string) error
	initial string
}

func (f parsed) Set(s string) error { return f.set(s) }
func (f parsed) String() string     { return f.initial }
func (parsed) Type() string         { return "value" }

func durationFlag(cmd *cobra.Command, into *time.Duration, name, usage string) {
	cmd.Flags().Var(parsed{set: func(s string) (err error) {
		*into, err = parseDuration(s)
		return err
	}}, name, usage)
}

func countFlag(cmd *cobra.Command, into *int, name, usage string) {
	cmd.Flags().Var(parsed{initial: strconv.Itoa(*into), set: func(s string) (err error) {
		if *into, err = strconv.Atoi(s); err != nil || *into < 0 {
			return errors.New("give a whole number that is not negative")
		}
		return nil
	}}, name, usage)
}

// textFlag refuses an empty value. That is an unset variable in a script, and as a
// filter it would widen the command to every run.
func textFlag(cmd *cobra.Command, into *string, name, usage string) {
	cmd.Flags().Var(parsed{set: func(s string) error {
		if *into = view.ParseID(s); s == "" {
			return errors.New("it is empty")
		}
		return nil
	}}, name, usage)
}

// choiceFlag takes one of a few words, and completes them.
func choiceFlag(cmd *cobra.Command, into *string, name, usage string, choices ...string) {
	cmd.Flags().Var(parsed{initial: *into, set: func(s string) error {
		*into = s
		return oneOf(s, choices)
	}}, name, usage+": `"+strings.Join(choices, "|")+"`")
	completeFlag(cmd, name, words(choices...))
}

// statusFlag takes statuses separated by commas, and may be repeated.
func statusFlag[S ~string](cmd *cobra.Command, into *[]S, known []S) {
	names := view.Map(known, func(s S) string { return string(s) })
	cmd.Flags().Var(parsed{set: func(list string) error {
		for s := range strings.SplitSeq(list, ",") {
			s = strings.ToLower(strings.TrimSpace(s))
			if err := oneOf(s, names); err != nil {
				return err
			}
			*into = append(*into, S(s))
		}
		return nil
	}}, "status", "only those with one of these `statuses`, separated by commas")
	completeFlag(cmd, "status", words(names...))
}

func oneOf(s string, choices []string) error {
	if slices.Contains(choices, s) {
		return nil
	}
	return fmt.Errorf("use one of %s", strings.Join(choices, ", "))
}

// filterFlags adds the flags that choose runs, and returns their names.
func (p *program) filterFlags(cmd *cobra.Command, f *durable.Filter) []string {
	statusFlag(cmd, &f.Statuses, durable.Statuses())
	p.workflowFlag(cmd, &f.Workflow)
	textFlag(cmd, &f.Queue, "queue", "only runs on the queue of this `name`")
	completeFlag(cmd, "queue", p.queueNames)
	textFlag(cmd, &f.Parent, "parent", "only children of the run with this `ID`")
	completeFlag(cmd, "parent", p.runIDs())
	textFlag(cmd, &f.IDPrefix, "prefix", "only runs whose ID starts with this `text`")
	for name, into := range map[string]*time.Time{"since": &f.Since, "until": &f.Until} {
		cmd.Flags().Var(parsed{set: func(s string) (err error) {
			*into, err = parsePast(s)
			return err
		}}, name, "only runs created "+name+" this `time`: an age such as 12h or 7d, or a date and time")
	}
	return []string{"status", "workflow", "queue", "parent", "prefix", "since", "until"}
}

func (p *program) workflowFlag(cmd *cobra.Command, into *string) {
	textFlag(cmd, into, "workflow", "only runs of the workflow of this `name`")
	completeFlag(cmd, "workflow", p.storedWorkflows)
}

var daysAndWeeks = regexp.MustCompile(`[0-9.]+[dw]`)

// parseDuration is time.ParseDuration with days and weeks, and no negatives.
func parseDuration(s string) (time.Duration, error) {
	inHours := daysAndWeeks.ReplaceAllStringFunc(s, func(part string) string {
		n, err := strconv.ParseFloat(part[:len(part)-1], 64)
		if err != nil {
			return part
		}
		if strings.HasSuffix(part, "w") {
			n *= 7
		}
		return strconv.FormatFloat(n*24, 'f', -1, 64) + "h"
	})
	d, err := time.ParseDuration(inHours)
	if err != nil || d < 0 {
		return 0, errors.New("give a number with the unit s, m (minutes), h, d or w, such as 90s, 1h30m or 30d")
	}
	return d, nil
}

// parseTime reads RFC 3339, or a shorter form of it in the local zone.
func parseTime(s string) (time.Time, error) {
	s = strings.Replace(s, " ", "T", 1)
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, s, time.Local); err == nil {
			return t, nil
		}
	}
	return time.Time{}, errors.New("give a time such as 2026-03-01, '2026-03-01 14:30' or 2026-03-01T14:30:00Z")
}

func parsePast(s string) (time.Time, error) {
	if age, err := parseDuration(s); err == nil {
		return time.Now().Add(-age), nil
	}
	t, err := parseTime(s)
	if err != nil {
		err = fmt.Errorf("%w, or an age such as 12h or 7d", err)
	}
	return t, err
}
