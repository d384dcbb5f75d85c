package notify

import (
	"net/url"
	"regexp"
	"strings"

	"github.com/durable/durable"
)

const (
	slackLimit   = 4000
	discordLimit = 2000
	// discordNoEmbeds is the message flag SUPPRESS_EMBEDS.
	discordNoEmbeds = 1 << 2
)

var (
	// Every mention and link in Slack's markup is written between angle brackets.
	slackEscapes = map[rune]string{'&': "&amp;", '<': "&lt;", '>': "&gt;"}
	// A code block has no escapes, so a zero-width space keeps backticks from ending it.
	discordEscapes = map[rune]string{'`': "`\u200b"}
)

// Webhook posts a JSON object to url when a run goes wrong, or as [On] says:
//
//	kind       the [durable.EventKind], such as "run_failed"
//	time       RFC 3339, in UTC
//	run_id, workflow
//	status     the run's, or in a message about a step the step's
//	step, attempt
//	           only in a message about a step
//	duration   of the execution or the attempt, in seconds
//	error      its text, cut to 4,096 characters; only if there is one
//	text       all this for a person to read, with nothing escaped
//
// A request whose answer was lost is sent again, so a message may arrive twice.
func Webhook(url string, opts ...MessageOption) durable.Option {
	return messenger(configure("webhook", opts), url, func(m message) any { return m })
}

// Slack posts to the incoming webhook at url when a run goes wrong, or as [On] says.
// A message is cut to 4,000 characters, has no formatting and mentions nobody.
func Slack(url string, opts ...MessageOption) durable.Option {
	return messenger(configure("slack", opts), url, func(m message) any {
		return map[string]any{
			"text":         fit(m.Text, slackLimit, slackEscapes),
			"mrkdwn":       false,
			"unfurl_links": false,
			"unfurl_media": false,
		}
	})
}

// Discord posts to the channel's webhook at url when a run goes wrong, or as [On]
// says. A message is a code block of at most 2,000 characters, and mentions nobody.
// It goes to version 10 of the API, with wait=true.
func Discord(url string, opts ...MessageOption) durable.Option {
	const before, after = "```\n", "\n```"
	return messenger(configure("discord", opts), discordAddress(url), func(m message) any {
		return map[string]any{
			"content":          before + fit(m.Text, discordLimit-len(before+after), discordEscapes) + after,
			"allowed_mentions": map[string][]string{"parse": {}},
			"flags":            discordNoEmbeds,
		}
	})
}

// discordOldAPI matches a webhook's path with no version, which means 6, or with one
// below 8. Those give waits in milliseconds.
var discordOldAPI = regexp.MustCompile(`/api(/v[0-7])?/webhooks/`)

// discordAddress mends the address that Discord's settings page gives out. Without
// wait=true, a message that Discord fails to save is answered with success.
func discordAddress(address string) string {
	u, err := url.Parse(strings.TrimSpace(address))
	if err != nil || u.Host == "" {
		return address // for newEndpoint to refuse
	}
	u.Path = discordOldAPI.ReplaceAllString(u.Path, "/api/v10/webhooks/")
	query := u.Query()
	query.Set("wait", "true")
	u.RawQuery = query.Encode()
	return u.String()
}
