// Package browser drives Chromium in tests.
package browser

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"meshflow/internal/netns"
	"meshflow/internal/testenv"
)

// A Tab fails its test on every error.
type Tab struct {
	t   *testing.T
	ctx context.Context
}

// Open starts a browser that can reach only what is in the namespace. An exception
// in a page, or something that its security policy blocks, fails the test.
func Open(t *testing.T, in *netns.Namespace) Tab {
	t.Helper()
	testenv.Tools(t, "chromium", "nsenter")
	enter := chromedp.ModifyCmdFunc(func(cmd *exec.Cmd) {
		cmd.Args = append([]string{"nsenter", "--net=" + in.Path(), "chromium"}, cmd.Args[1:]...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	})
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath("nsenter"), enter,
		chromedp.DisableGPU, chromedp.StartTimeout(2*time.Minute), chromedp.Flag("no-proxy-server", true))
	ctx, stop := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	messages := chromedp.Console(ctx)
	var logging sync.WaitGroup
	logging.Go(func() {
		for m, err := range messages {
			if err != nil {
				return
			}
			isError := m.Type == chromedp.ConsoleError || m.Type == chromedp.ConsoleException
			// The browser logs each HTTP response with an error status, which a page may well expect.
			if isError && !strings.Contains(m.Text, "Failed to load resource") {
				t.Error("in the browser:", m)
			}
		}
	})
	t.Cleanup(func() { closeTab(); stop(); cancel(); logging.Wait() })
	tab := Tab{t, ctx}
	tab.Do(chromedp.EmulateViewport(1440, 860)) // a laptop's screen
	return tab
}

// Do runs actions.
func (b Tab) Do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	testenv.Check(b.t, chromedp.Do(b.ctx, steps...))
}

// Phone gives the tab a phone's size and touch screen.
func (b Tab) Phone() {
	b.Do(chromedp.EmulateViewport(390, 780, chromedp.EmulateMobile, chromedp.EmulateTouch, chromedp.EmulateScale(2)))
}

// Prefer sets the user's colour scheme: light or dark.
func (b Tab) Prefer(scheme string) {
	b.t.Helper()
	features := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: features})
	testenv.Check(b.t, err)
}

// Load opens a page afresh, even if only its fragment differs from the present one.
func (b Tab) Load(url string) {
	b.t.Helper()
	b.Do(chromedp.Navigate("about:blank"), chromedp.Navigate(url))
}

// Eval returns the value of an expression, at the page's next frame.
func Eval[T any](b Tab, expression string) T {
	b.t.Helper()
	script := "new Promise(requestAnimationFrame).then(() => (" + expression + "))"
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](script, chromedp.EvalAwaitPromise))
	testenv.Check(b.t, err)
	return value
}

// AwaitCount waits until that many elements match.
func (b Tab) AwaitCount(selector string, want int) {
	b.t.Helper()
	testenv.Eventually(b.t, func() error {
		if got := Eval[int](b, fmt.Sprintf("document.querySelectorAll(%q).length", selector)); got != want {
			return fmt.Errorf("%d elements are %s, not %d, on a page that says:\n%s", got, selector, want, b.text("body"))
		}
		return nil
	})
}

func (b Tab) text(selector string) string {
	return strings.Join(strings.Fields(Eval[string](b, fmt.Sprintf("document.querySelector(%q)?.innerText ?? ''", selector))), " ")
}

// AwaitText waits until an element shows all the parts, however they are spaced.
func (b Tab) AwaitText(selector string, parts ...string) {
	b.t.Helper()
	testenv.Eventually(b.t, func() error {
		text := b.text(selector)
		for _, part := range parts {
			if !strings.Contains(text, part) {
				return fmt.Errorf("%s lacks %q on a page that says:\n%s", selector, part, b.text("body"))
			}
		}
		return nil
	})
}

// Center waits for an element, scrolls to it, and returns where it is.
func (b Tab) Center(selector string) (x, y float64) {
	b.t.Helper()
	b.AwaitCount(selector, 1)
	at := Eval[[2]float64](b, fmt.Sprintf(`(e => {
		e.scrollIntoView({block: "nearest"});
		const box = e.getBoundingClientRect();
		return [box.x + box.width / 2, box.y + box.height / 2];
	})(document.querySelector(%q))`, selector))
	return at[0], at[1]
}

// Click clicks the middle of an element with the mouse.
func (b Tab) Click(selector string) {
	b.t.Helper()
	b.Do(chromedp.MouseClickXY(b.Center(selector)))
}

// Enter types into a field and presses Enter.
func (b Tab) Enter(selector, text string) {
	b.t.Helper()
	b.Do(chromedp.Focus(chromedp.CSS(selector)), chromedp.KeyEvent(text+"\r"))
}

// Choose picks an option of a list.
func (b Tab) Choose(selector, value string) {
	b.t.Helper()
	Eval[bool](b, fmt.Sprintf(`(e => (e.value = %q, e.dispatchEvent(new Event("change"))))(document.querySelector(%q))`, value, selector))
}

// Screenshot writes a PNG file.
func (b Tab) Screenshot(path string) {
	b.t.Helper()
	Eval[bool](b, "true")
	picture, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
	testenv.Check(b.t, err)
	testenv.Check(b.t, os.WriteFile(path, picture, 0o644))
}
