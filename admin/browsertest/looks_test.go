package browsertest

import (
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/chromedp/cdproto/accessibility"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	picture  = flag.String("picture", "", "write the manual's picture to this `file`")
	pictures = flag.String("pictures", "", "write a picture of every page to this `folder`")
)

// faintText lists the texts whose contrast is under the 4.5 to 1 of WCAG's level AA.
const faintText = `(() => {
	const pixel = new OffscreenCanvas(1, 1).getContext("2d", {willReadFrequently: true});
	const luminance = layers => {
		for (const colour of layers) { pixel.fillStyle = colour; pixel.fillRect(0, 0, 1, 1); }
		const [r, g, b] = [...pixel.getImageData(0, 0, 1, 1).data].map(v => v / 255).map(v => v <= .04045 ? v / 12.92 : ((v + .055) / 1.055) ** 2.4);
		return .2126 * r + .7152 * g + .0722 * b + .05;
	};
	return [...document.body.querySelectorAll("*")].filter(el => {
		if (!el.checkVisibility() || ![...el.childNodes].some(n => n.nodeType === Node.TEXT_NODE && n.data.trim())) return false;
		const layers = [];
		for (let e = el; e; e = e.parentElement) layers.unshift(getComputedStyle(e).backgroundColor);
		const back = luminance(layers), front = luminance([getComputedStyle(el).color]);
		return Math.max(back / front, front / back) < 4.5;
	}).map(el => el.outerHTML.slice(0, 120));
})()`

func TestEveryPageIsLegibleInBothThemesAndOnAPhone(t *testing.T) {
	s, b := newSite(t), newTab(t)
	s.importPhotos(t, "import/spring-catalogue", 26, 40)
	b.open(s.url + "run?id=" + s.failed)
	step := eval[string](b, `document.querySelector("#failure h2 a").getAttribute("href")`)

	for name, page := range map[string]string{
		"runs": "", "none": "?prefix=zz", "failed": "failed", "approvals": "approvals", "queues": "queues", "schedules": "schedules", "start": "start",
		"run": "run?id=" + s.failed, "step": step, "running": "run?id=import/spring-catalogue", "unknown": "run?id=payout-883",
		"signal": "run?id=shipment-1098", "undo": "run?id=exchange-72", "items": "run?id=uploads/2291/photos", "blocked": "run?id=reindex-products",
	} {
		b.do(chromedp.EmulateViewport(1280, 800))
		b.open(s.url + page)
		var backgrounds []string
		for _, theme := range []string{"dark", "light"} {
			b.theme(theme)
			assert.Empty(t, eval[[]string](b, faintText), "%s, %s", name, theme)
			backgrounds = append(backgrounds, eval[string](b, `getComputedStyle(document.body).backgroundColor`))
			b.save(*pictures, name+"-"+theme)
		}
		assert.NotEqual(t, backgrounds[0], backgrounds[1], name)
		assert.Empty(t, b.namelessControls(), name)
		if name == "run" && *picture != "" {
			b.do(chromedp.EmulateViewport(1280, 800, chromedp.EmulateScale(1.25)))
			b.shoot(*picture)
		}
		for _, width := range []int64{840, 360} {
			b.do(chromedp.EmulateViewport(width, 740))
			assert.LessOrEqual(t, eval[int64](b, `document.documentElement.scrollWidth`), width, "%s scrolls sideways", name)
		}
		b.save(*pictures, name+"-phone")
	}
}

// namelessControls lists what a screen reader could not announce.
func (b *tab) namelessControls() (roles []string) {
	tree, err := chromedp.Call(b.ctx, accessibility.GetFullAXTree, accessibility.GetFullAXTreeParams{})
	require.NoError(b.t, err)
	controls := 0
	for _, node := range tree.Nodes {
		if node.Ignored || node.Role == nil {
			continue
		}
		switch role := string(node.Role.Value); role {
		case `"link"`, `"button"`, `"textbox"`, `"searchbox"`, `"combobox"`, `"checkbox"`, `"image"`:
			if controls++; node.Name == nil || string(node.Name.Value) == `""` {
				roles = append(roles, role)
			}
		}
	}
	require.Positive(b.t, controls)
	return roles
}

func (b *tab) save(folder, name string) {
	if folder != "" {
		b.shoot(filepath.Join(folder, name+".png"))
	}
}

func (b *tab) shoot(path string) {
	png, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
	require.NoError(b.t, err)
	require.NoError(b.t, os.WriteFile(path, png, 0o644))
}
