package peers.common;

import java.util.ArrayList;
import java.util.List;

/**
 * Rankings of up to ten auctions. A ranking is a flat array of pairs (auction, bids), best first, which both engines
 * serialize cheaply. It is never changed once made.
 */
public final class TopTen {
    private static final int FULL_LENGTH = 2 * 10;

    private TopTen() {}

    public static long[] empty() {
        return new long[0];
    }

    public static long[] of(long auction, long bids) {
        return new long[] {auction, bids};
    }

    /** The best of two rankings that have no auction in common. */
    public static long[] merge(long[] left, long[] right) {
        // Nearly every candidate loses to the tenth.
        if (right.length == 0 || left.length == FULL_LENGTH && beats(left, FULL_LENGTH - 2, right, 0)) {
            return left;
        }
        long[] merged = new long[Math.min(FULL_LENGTH, left.length + right.length)];
        for (int l = 0, r = 0; l + r < merged.length; ) {
            if (r == right.length || l < left.length && beats(left, l, right, r)) {
                System.arraycopy(left, l, merged, l + r, 2);
                l += 2;
            } else {
                System.arraycopy(right, r, merged, l + r, 2);
                r += 2;
            }
        }
        return merged;
    }

    public static List<Message> toMessages(long[] ranking, long windowStart) {
        String window = Message.openJson(windowStart, Bid.WINDOW);
        List<Message> messages = new ArrayList<>();
        for (int at = 0; at < ranking.length; at += 2) {
            int rank = at / 2 + 1;
            String json = window
                    + ",\"rank\":" + rank + ",\"auction\":" + ranking[at] + ",\"bids\":" + ranking[at + 1] + '}';
            messages.add(new Message(windowStart + "|" + rank, json));
        }
        return messages;
    }

    private static boolean beats(long[] left, int l, long[] right, int r) {
        return left[l + 1] != right[r + 1] ? left[l + 1] > right[r + 1] : left[l] < right[r];
    }
}
