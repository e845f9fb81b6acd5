/* One panel for each row: percentiles across, in nines, and the gap upwards, from 1 microsecond to
 * 1 second. */
#include "report.h"

#include <math.h>

enum { WIDTH = 300, HEIGHT = 168, LEFT = 62, TOP = 34, BOTTOM = 30, RIGHT = 18, LEGEND = 56, DECADES = 6 };
enum { PANEL_WIDTH = LEFT + WIDTH + RIGHT, PANEL_HEIGHT = TOP + HEIGHT + BOTTOM, COLUMNS = 2 };
enum {
    NINES = 5,
    POINTS_IN_NINE = 12
}; /* The worst gap of all the runs is drawn one step past the last nine. */

static const char *const strokes[BACKEND_COUNT] = {
    "stroke='#0072b2' stroke-width='2.2'", "stroke='#d55e00' stroke-width='2.2' stroke-dasharray='7 3'",
    "stroke='#777' stroke-width='1.2' stroke-dasharray='2 2'"};

static double across(double nines) {
    return nines / (NINES + 1) * WIDTH;
}

static double down(uint64_t ns) {
    double decades = log10(fmax((double)ns, 1e3) / 1e3);
    return HEIGHT * (1 - fmin(decades, DECADES) / DECADES);
}

static void print_axes(FILE *file) {
    static const char *const times[] = {"1 &#181;s", "10 &#181;s", "100 &#181;s", "1 ms",
                                        "10 ms",     "100 ms",     "1 s"};
    static const char *const percents[] = {"0", "90", "99", "99.9", "99.99", "99.999", "worst"};
    for (int i = 0; i <= DECADES; i++) {
        int y = HEIGHT - i * HEIGHT / DECADES;
        fprintf(file,
                "<path d='M0 %dh%d' stroke='#e2e2e2'/><text x='-6' y='%d' text-anchor='end'>%s</text>\n", y,
                WIDTH, y + 4, times[i]);
    }
    for (int i = 0; i <= NINES + 1; i++)
        fprintf(file,
                "<path d='M%g 0v%d' stroke='#e2e2e2'/><text x='%g' y='%d' text-anchor='middle'>%s</text>\n",
                across(i), HEIGHT, across(i), HEIGHT + 16, percents[i]);
}

static void print_curve(FILE *file, const series *s) {
    fprintf(file, "<polyline fill='none' %s points='", strokes[s->asked.backend]);
    for (int i = 1; i <= NINES * POINTS_IN_NINE; i++) {
        double nines = (double)i / POINTS_IN_NINE;
        fprintf(file, "%.1f,%.1f ", across(nines), down(gaps_percentile(&s->gaps, 1 - pow(10, -nines))));
    }
    fprintf(file, "%d,%.1f'/>\n", WIDTH, down(s->gaps.worst_ns));
}

static void print_legend(FILE *file, const plan *p) {
    static const char *const labels[BACKEND_COUNT] = {"Tally", "Boehm", "Freed by hand"};
    fprintf(file, "<text x='%d' y='22' font-size='14' font-weight='bold'>%s</text>\n", LEFT,
            "Time for a mutator's batch of operations, by percentile");
    int x = LEFT;
    for (backend_id b = 0; b < BACKEND_COUNT; b++) {
        if (chosen(p->backends, b)) {
            fprintf(file, "<path d='M%d 42h28' %s/><text x='%d' y='46'>%s</text>\n", x, strokes[b], x + 34,
                    labels[b]);
            x += 100;
        }
    }
}

void print_plot(const report *r, FILE *file) {
    size_t lines = (r->row_count + COLUMNS - 1) / COLUMNS;
    fprintf(file,
            "<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%zu' font-family='sans-serif' "
            "font-size='11' fill='#222'>\n<rect width='100%%' height='100%%' fill='white'/>\n",
            COLUMNS * PANEL_WIDTH, LEGEND + lines * PANEL_HEIGHT);
    print_legend(file, &r->plan);
    for (size_t i = 0; i < r->row_count; i++) {
        const row *at = &r->rows[i];
        fprintf(file, "<g transform='translate(%zu %zu)'>\n", i % COLUMNS * PANEL_WIDTH + LEFT,
                i / COLUMNS * PANEL_HEIGHT + LEGEND + TOP);
        fprintf(file, "<text y='-9' font-size='12' font-weight='bold'>%s, %u mutator%s</text>\n",
                workload_names[at->workload], at->mutators, at->mutators == 1 ? "" : "s");
        print_axes(file);
        for (size_t b = BACKEND_COUNT; b--;)
            if (at->on[b].runs)
                print_curve(file, &at->on[b]);
        fprintf(file, "</g>\n");
    }
    fprintf(file, "</svg>\n");
}
