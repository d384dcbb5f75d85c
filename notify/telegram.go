package notify

import (
	"errors"
	"regexp"
	"strings"

	"github.com/durable/durable"
)

const telegramLimit = 4096

var telegramToken = regexp.MustCompile(`^[0-9]+:([\w-]+)$`)

// Telegram sends a bot's message to a chat when a run goes wrong, or as [On] says.
// token is the bot's, as BotFather gives it, and chat is a chat's number or a
// channel's "@name". A message is cut to 4,096 characters and shown as preformatted
// text, so nothing in an ID or an error becomes a mention, a command or a link.
func Telegram(token, chat string, opts ...TelegramOption) durable.Option {
	c := configure("telegram", opts)
	token, chat = strings.TrimSpace(token), strings.TrimSpace(chat)
	parts := telegramToken.FindStringSubmatch(token)
	switch {
	case parts == nil:
		return c.refuse(errors.New(`the token is empty or malformed; give it as BotFather does, in the form "123456:ABC-def"`))
	case chat == "":
		return c.refuse(errors.New(`the chat is empty; give a chat's number or a channel's "@name"`))
	}
	address := strings.TrimRight(c.telegram, "/") + "/bot" + token + "/sendMessage"
	return messenger(c, address, func(m message) any {
		text := clip(m.Text, telegramLimit)
		return map[string]any{
			"chat_id": chat,
			"text":    text,
			// Telegram finds mentions even in plain text, but not inside this entity.
			"entities":             []any{map[string]any{"type": "pre", "offset": 0, "length": units(text)}},
			"link_preview_options": map[string]bool{"is_disabled": true},
		}
	}, token, parts[1])
}
