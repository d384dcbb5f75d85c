package cli

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/width"

	"github.com/durable/durable/internal/addon/view"
)

// steers reports whether a terminal would act on a character rather than show it.
func steers(r rune) bool {
	return unicode.IsControl(r) || r >= 0x600 && unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// clean makes untrusted text one harmless line, by spelling out as Go does the
// characters that would steer a terminal and the bytes that are not UTF-8.
func clean(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, steers) {
		return s
	}
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if steers(r) || r == utf8.RuneError && size == 1 {
			b.WriteString(strings.Trim(strconv.Quote(s[:size]), `"`))
		} else {
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}

// cleanLines is clean for text that keeps its lines, such as a stack trace.
func cleanLines(s string) string {
	lines := strings.Split(strings.NewReplacer("\r\n", "\n", "\t", "    ").Replace(s), "\n")
	return strings.Join(view.Map(lines, clean), "\n")
}

// spell returns an ID or a step's name in the form that commands accept.
func spell(id string) string { return view.ID(id).String() }

func runeWidth(r rune) int {
	switch kind := width.LookupRune(r).Kind(); {
	case r < utf8.RuneSelf:
		return 1
	case unicode.In(r, unicode.Mn, unicode.Me, unicode.Cf):
		return 0
	case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
		return 2
	default:
		return 1
	}
}

// textWidth returns the columns that clean text takes on a terminal.
func textWidth(s string) int {
	n := 0
	for _, r := range s {
		n += runeWidth(r)
	}
	return n
}

// clip cuts text that is wider than that, and marks the cut.
func clip(s string, columns int) string {
	used, cut := 0, 0
	for i, r := range s {
		if used <= columns-len("...") {
			cut = i
		}
		if used += max(runeWidth(r), 1); used > columns {
			return s[:cut] + "..."
		}
	}
	return s
}

func firstLine(s string) string {
	line, _, _ := strings.Cut(s, "\n")
	return strings.TrimSuffix(line, "\r")
}

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return strconv.Itoa(n) + " " + noun + "s"
}

// number leaves out a zero, which in a table of limits means none.
func number(n int) string {
	if n == 0 {
		return ""
	}
	return strconv.Itoa(n)
}

func clockTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(time.DateTime)
}

// moment is clockTime with its distance from now.
func moment(t time.Time) string {
	switch d := time.Until(t).Round(time.Second); {
	case t.IsZero():
		return ""
	case d > 0:
		return fmt.Sprintf("%s (in %s)", clockTime(t), view.Span(d))
	case d < 0:
		return fmt.Sprintf("%s (%s ago)", clockTime(t), view.Span(d.Abs()))
	default:
		return clockTime(t) + " (now)"
	}
}

// libraryFrame matches a call in a stack trace, with the line that has its place.
var libraryFrame = regexp.MustCompile(`(?m)^(created by )?(` + regexp.QuoteMeta(modulePath) +
	`(/cli|/internal/\w+)?\.|github\.com/spf13/cobra\.|runtime/debug\.|panic\().*\n\t.*\n?`)

// ownFrames leaves only the application's calls in the stack trace of a panic.
func ownFrames(text string) string { return libraryFrame.ReplaceAllString(text, "") }
