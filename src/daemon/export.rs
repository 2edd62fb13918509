//! `emgd export` for all nodes. Each node has a few lists of rows, each oldest first. This merges them,
//! and holds only one page of each at a time.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use anyhow::bail;

use super::archive::PeerRequest;
use super::handle::Handle;
use crate::history::export::{Cursor, Page, Query, Row};
use crate::storage::report::Day;

pub struct Export {
    handle: Handle,
    days: RangeInclusive<Day>,
    user: Option<String>,
    lists: Vec<List>,
    /// A sentence for each node that is left out.
    pub warnings: Vec<String>,
}

struct List {
    /// None for this node.
    node: Option<u16>,
    rows: VecDeque<Row>,
    next: Option<Cursor>,
}

impl Handle {
    /// Begins an export. A node that cannot be asked now is left out, with a warning.
    pub async fn export(
        &self,
        days: RangeInclusive<Day>,
        user: Option<String>,
    ) -> anyhow::Result<Export> {
        let mut export =
            Export { handle: self.clone(), days, user, lists: Vec::new(), warnings: Vec::new() };
        export.lists = export.first_pages(None).await?;
        for (node, obstacle) in
            self.with_core(|core, now| core.inspector(now).other_nodes(true)).await?
        {
            let lists = match obstacle {
                Some(obstacle) => {
                    Err(anyhow::anyhow!("node {node} could not be asked: {obstacle}"))
                }
                None => export.first_pages(Some(node)).await,
            };
            match lists {
                Ok(lists) => export.lists.extend(lists),
                Err(error) => export.warnings.push(error.to_string()),
            }
        }
        Ok(export)
    }
}

impl Export {
    async fn first_pages(&self, node: Option<u16>) -> anyhow::Result<Vec<List>> {
        let mut lists = Vec::new();
        for cursor in Cursor::starts() {
            let Page { rows, next } = self.page(node, cursor).await?;
            lists.push(List { node, rows: rows.into(), next });
        }
        Ok(lists)
    }

    async fn page(&self, node: Option<u16>, cursor: Cursor) -> anyhow::Result<Page> {
        let query = Query { days: self.days.clone(), user: self.user.clone(), cursor };
        let Some(node) = node else { return self.handle.own_page(query).await };
        let (mut pages, failures) =
            self.handle.ask(vec![(node, None)], PeerRequest::Export(query)).await?;
        let Some(page) = pages.pop() else { bail!(failures.join("; ")) };
        Ok(page)
    }

    /// The next rows, oldest first. There are none only at the end.
    pub async fn next_rows(&mut self) -> anyhow::Result<Vec<Row>> {
        for index in 0..self.lists.len() {
            while let List { node, ref rows, next: Some(cursor) } = self.lists[index]
                && rows.is_empty()
            {
                let Page { rows, next } = self.page(node, cursor).await?;
                self.lists[index] = List { node, rows: rows.into(), next };
            }
        }
        self.lists.retain(|list| !list.rows.is_empty());

        // The merge stops when a list runs out, because its next page may have the oldest row.
        let mut rows = Vec::new();
        while let Some(oldest) =
            self.lists.iter_mut().min_by_key(|list| list.rows.front().map(|it| it.accepted_at))
            && let Some(row) = oldest.rows.pop_front()
        {
            rows.push(row);
        }
        Ok(rows)
    }
}
