package admin

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"html/template"
	"math"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

var formats = template.FuncMap{
	"link": link, "runLink": runLink, "stepLink": stepLink,
	"apiLink":  func(id view.ID) string { return "api/v1/runs/" + url.PathEscape(id.String()) },
	"spell":    func(s string) string { return view.ID(s).String() },
	"number":   number,
	"plural":   plural,
	"size":     size,
	"seconds":  func(s float64) string { return view.Span(duration(s)) },
	"took":     took,
	"relative": func(t time.Time) string { return relative(t, time.Now()) },
	"past":     func(t time.Time) bool { return !t.IsZero() && t.Before(time.Now()) },
	"overdue":  func(t time.Time) bool { return !t.IsZero() && time.Since(t) > time.Minute },
	"iso":      func(t time.Time) string { return t.UTC().Format(time.RFC3339) },
	"clock":    func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") },
	"clip":     clip,
	"pretty":   pretty,
	"brief":    brief,
	"reason":   reason,
	"gist":     gist,
	"logLine":  logLineOf,
	"once":     rand.Text,
	"label":    func(status any) string { return label(fmt.Sprint(status)) },
	"tone":     func(status any) string { return cmp.Or(tones[fmt.Sprint(status)], "idle") },
	"meter":    meterOf,
}

// tones has the colour and the icon of each status of a run or a step.
var tones = map[string]string{
	"completed": "ok",
	"failed":    "bad", "compensation_failed": "bad", "blocked": "bad",
	"running": "busy", "compensating": "busy", "started": "busy",
	"waiting": "wait", "asking": "wait",
	"interrupted": "warn", "retrying": "warn",
	"cancelled": "off", "compensated": "off",
}

func label(status string) string {
	if status == "" {
		return ""
	}
	return strings.ToUpper(status[:1]) + strings.ReplaceAll(status[1:], "_", " ")
}

func number(n int) string {
	s := strconv.Itoa(n)
	for i := len(s) - 3; i > 0 && s[i-1] != '-'; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return number(n) + " " + noun + "s"
}

func size(n int) string {
	switch {
	case n < 1<<10:
		return plural(n, "byte")
	case n < 1<<20:
		return fmt.Sprintf("%.1f KiB", float64(n)/(1<<10))
	default:
		return fmt.Sprintf("%.1f MiB", float64(n)/(1<<20))
	}
}

const day = 24 * time.Hour

func duration(seconds float64) time.Duration {
	return time.Duration(math.Round(seconds * float64(time.Second)))
}

func took(r view.Run) string {
	if r.Finished.IsZero() {
		return ""
	}
	return view.Span(r.Finished.Sub(r.Created))
}

func relative(t, now time.Time) string {
	var text string
	switch d := now.Sub(t).Abs(); {
	case d < time.Second:
		return "just now"
	case d < time.Minute:
		text = fmt.Sprintf("%ds", d/time.Second)
	case d < time.Hour:
		text = fmt.Sprintf("%dm", d/time.Minute)
	case d < 2*day:
		text = fmt.Sprintf("%dh", d/time.Hour)
	case d < 1000*day:
		text = fmt.Sprintf("%dd", d/day)
	default:
		return t.UTC().Format(time.DateOnly)
	}
	if t.After(now) {
		return "in " + text
	}
	return text + " ago"
}

// clip shortens text to n bytes and a mark, between characters.
func clip(n int, text string) string {
	if len(text) <= n {
		return text
	}
	for back := 0; back < utf8.UTFMax && n > 0 && !utf8.RuneStart(text[n]); back++ {
		n--
	}
	return text[:n] + "…"
}

// shownValue is the most of one input or output that a page holds.
const shownValue = 32 << 10

// pretty indents JSON without decoding it, which keeps its digits and its order.
func pretty(value json.RawMessage) string {
	var out bytes.Buffer
	// Indenting grows with the square of the depth, which the brackets bound.
	nested := bytes.Count(value, []byte("[")) + bytes.Count(value, []byte("{"))
	if len(value) > shownValue || nested > 2000 || json.Indent(&out, value, "", "  ") != nil || out.Len() > 4*shownValue {
		return clip(shownValue, string(value[:min(len(value), shownValue+1)]))
	}
	return out.String()
}

// brief returns the start of a result, or "" for one that says nothing.
func brief(value json.RawMessage) string {
	if text := string(value[:min(len(value), 121)]); text != "null" && text != "{}" {
		return clip(120, text)
	}
	return ""
}

var ownPrefix = regexp.MustCompile(`^durable: (run "(\\.|[^"\\])*": )?`)

// reason returns an error's text without the run's ID, which the page already shows.
func reason(e *view.Error) string { return ownPrefix.ReplaceAllString(e.Message, "") }

// gist returns as much of an error as fits in a list: no stack, and no run's ID.
func gist(text string) string {
	first, _, _ := strings.Cut(strings.TrimSpace(ownPrefix.ReplaceAllString(text, "")), "\n")
	return clip(240, first)
}

// logLine is a line of [log/slog.TextHandler] in parts. One of any other form is all Message.
type logLine struct{ Time, Level, Tone, Message, Attributes string }

var logForm = regexp.MustCompile(`^time=\S+T(\S+) level=(\S+) msg=("(?:\\.|[^"\\])*"|\S*)(.*)$`)

func logLineOf(text string) logLine {
	m := logForm.FindStringSubmatch(text)
	if m == nil {
		return logLine{Message: text}
	}
	line := logLine{Time: m[1], Level: m[2], Tone: "idle", Message: m[3], Attributes: m[4]}
	// Escapes stay, so that a message cannot pass for several lines.
	if len(m[3]) > 1 && m[3][0] == '"' && !strings.Contains(m[3], `\`) {
		line.Message = strings.Trim(m[3], `"`)
	}
	if strings.HasPrefix(line.Level, "WARN") {
		line.Tone = "warn"
	} else if strings.HasPrefix(line.Level, "ERROR") {
		line.Tone = "bad"
	}
	return line
}

// meter is a loop's progress as the widths of a bar.
type meter struct{ Done, Failed string }

func meterOf(p view.Progress) meter {
	whole := float64(max(p.Total, p.Done+p.Failed, 1))
	return meter{percent(float64(p.Done) / whole), percent(float64(p.Failed) / whole)}
}

func percent(share float64) string { return strconv.FormatFloat(100*share, 'f', 2, 64) + "%" }

// stuckStatuses need a person. They are the ones that [durable.Engine.RetryAll] takes.
var stuckStatuses = []durable.Status{durable.StatusFailed, durable.StatusBlocked, durable.StatusCompensationFailed}
